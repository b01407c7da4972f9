import errno

from fullrank_cli import cluster_file
from fullrank_gateway.catalog.engine.disk import Reserve
from fullrank_gateway.credentials import load_credentials


def test_it_is_written_on_a_full_disk_in_the_room_of_the_reserve(tmp_path, monkeypatch):
    def files_held():
        return len(list(tmp_path.glob("reserve/*")))

    def replacing(*arguments, **options):
        if files_held() == whole:
            raise OSError(errno.ENOSPC, "No space left on device")
        return sound(*arguments, **options)

    credentials = load_credentials(tmp_path)
    Reserve(tmp_path).fill()
    whole, sound = files_held(), cluster_file.replacing
    monkeypatch.setattr(cluster_file, "replacing", replacing)
    cluster_file.publish(tmp_path, "http://here", None, credentials, 1, [])
    assert cluster_file.read(tmp_path).token == credentials.token
