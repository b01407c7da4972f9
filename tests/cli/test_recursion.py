import os
from pathlib import Path

from tests.cli.clusters import document, keys, noise, store
from tests.cli.support import cause


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def names(problems):
    return sorted(problem["name"] for problem in problems)


def test_a_folder_goes_up_and_comes_down_the_same(run, bucket, tmp_path):
    tree = {f"d{n % 3}/e/f{n}": noise(n * 100, n) for n in range(20)}
    tree |= {"large": noise(5_000_000), "-": b"dash", "a b\n%?#": b"odd"}
    for name, content in tree.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(content)
    report = document(run("put", "-r", tmp_path / "in", f"{bucket}/copy", "--json"))
    assert (report["files"], report["bytes"]) == (len(tree), sum(map(len, tree.values())))
    (tmp_path / "out").mkdir()
    assert run("get", "-r", f"{bucket}/copy", ".", cwd=tmp_path / "out").returncode == 0
    assert contents(tmp_path / "out") == tree


def test_put_goes_past_links_devices_and_files_that_fail(run, client, bucket, tmp_path):
    (tmp_path / "good").write_bytes(b"good")
    (tmp_path / "link").symlink_to("good")
    (tmp_path / "loop").symlink_to(".")
    (tmp_path / "self").symlink_to("self")
    os.mkfifo(tmp_path / "fifo")
    deep = tmp_path / ("d" * 200)
    deep.mkdir()
    (deep / "too-long").write_bytes(b"")
    prefix = "p" * 900
    result = run("put", "-r", ".", f"{bucket}/{prefix}", "--json", cwd=tmp_path)
    report = document(result, 1)
    assert names(report["skipped"]) == ["fifo", "loop", "self"]
    assert names(report["failed"]) == [f"{deep.name}/too-long"]
    assert b"Skipped loop" in result.stderr
    assert keys(client, bucket) == [f"{prefix}/good", f"{prefix}/link"]


def test_a_refusal_of_every_file_is_one_line(run, bucket, tmp_path):
    for name in "abc":
        (tmp_path / name).write_bytes(b"x")
    assert "nonsense" in cause(run("put", "-r", tmp_path, bucket, "--code", "nonsense"))


def test_get_stays_inside_its_target_and_fetches_the_rest(run, client, bucket, tmp_path):
    target, outside = tmp_path / "target", tmp_path / "outside"
    target.mkdir()
    outside.mkdir()
    (outside / "kept").write_bytes(b"kept")
    (target / "door").symlink_to(outside)
    (target / "alias").symlink_to(outside / "kept")
    (target / "folder").mkdir()
    bad = ["../outside/up", f"{outside}/absolute", "door/through", "alias", "folder", "a/b"]
    bad += ["c//d", "./z", "e/", "nul\0", "n" * 300]
    for key in [*bad, "a", "c/d", "z"]:
        store(client, bucket, key, key.encode())
    report = document(run("get", "-r", bucket, target, "--json"), 1)
    assert names(report["failed"]) == sorted(f"{bucket}/{key}" for key in bad)
    assert contents(tmp_path) == {
        "outside/kept": b"kept",
        **{f"target/{key}": key.encode() for key in ("a", "c/d", "z")},
    }


def test_two_names_of_one_local_file_are_a_collision(run, client, bucket, tmp_path, monkeypatch):
    # A hard link stands in for a file system that ignores letter case.
    def replace_and_link(source, target):
        replace(source, target)
        if not (twin := tmp_path / "readme").exists():
            twin.hardlink_to(target)

    replace = Path.replace
    monkeypatch.setattr(Path, "replace", replace_and_link)
    for key in ("README", "readme"):
        store(client, bucket, key, key.encode())
    report = document(run("get", "-r", bucket, tmp_path, "--json"), 1)
    assert names(report["failed"]) == [f"{bucket}/readme"]
    assert (tmp_path / "README").read_bytes() == b"README"


def test_rm_takes_a_folder_and_not_its_neighbours(run, client, bucket):
    for key in ("logs-old/1", "logs/1", "logs/2/3", "logsheet"):
        store(client, bucket, key)
    assert document(run("rm", "-r", f"{bucket}/logs", "--json"))["files"] == 2
    assert keys(client, bucket) == ["logs-old/1", "logsheet"]
    assert run("rm", "-r", bucket).stdout == b"Deleted 2 files (14 B).\n"
    assert keys(client, bucket) == []
