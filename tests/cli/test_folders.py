import io
import json
import os
import signal
import stat

import pytest

from fullrank import get_code
from fullrank.pieces.folder import encode_to_folder
from tests.cli.inline import fullrank
from tests.cli.support import after, cause, finish, spawned, started, with_terminal_stderr
from tests.storage.codes.support import sample_bytes
from tests.storage.pieces.support import flipped

# Three stripes of mds-4-2, and more than a pipe holds.
DATA = sample_bytes(1_300_000)
SECOND_STRIPE = 128 << 10


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pieces(tmp_path):
    return encode_to_folder(io.BytesIO(DATA), tmp_path / "pieces", get_code("mds-4-2")).pieces


def spoil(path):
    path.write_bytes(flipped(path.read_bytes(), SECOND_STRIPE))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_file_comes_back_and_its_losses_are_reported(tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    result = fullrank("encode", "in", "pieces", "--code", "msr-4-2", "--json")
    report = json.loads(result.stdout)
    paths = [tmp_path / name for name in report["pieces"]]
    assert (report["code"], report["size"], result.stderr) == ("msr-4-2", len(DATA), b"")
    assert report["stored_bytes"] == sum(len(path.read_bytes()) for path in paths)
    paths[0].unlink()
    spoil(paths[2])

    result = fullrank("decode", "pieces", "out", "--json")
    assert (tmp_path / "out").read_bytes() == DATA
    report = json.loads(result.stdout)
    assert (result.returncode, report["missing"], list(report["damaged"])) == (0, [0], ["2.piece"])
    assert result.stderr.decode().splitlines() == [
        "fullrank: 2.piece has a bad block in stripe 0.",
        "fullrank: Missing or unreadable pieces: 0.",
    ]


@pytest.mark.parametrize("data", [b"", DATA], ids=["empty", "stripes"])
def test_a_dash_is_stdin_and_stdout(data):
    assert b"any 2 of 6 pieces" in spawned("encode", "-", "pieces", feed=data).stdout
    result = spawned("decode", "pieces", "-")
    assert (result.returncode, result.stdout, result.stderr) == (0, data, b"")


def test_a_failure_midway_keeps_the_old_file_and_leaves_no_other(tmp_path, pieces):
    (tmp_path / "out").write_bytes(b"old")
    for path in pieces[:3]:
        spoil(path)
    assert "stripe 1. Damaged: 0.piece, 1.piece" in cause(fullrank("decode", "pieces", "out"))
    assert (tmp_path / "out").read_bytes() == b"old"
    assert names(tmp_path) == ["out", "pieces"]


def test_a_write_that_fails_names_its_file_and_leaves_none(tmp_path, pieces):
    limited = after("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))")
    assert "out: File too large" in cause(spawned("decode", "pieces", "out", command=limited))
    assert names(tmp_path) == ["pieces"]


def test_a_link_is_followed_and_the_file_keeps_its_permissions(tmp_path, pieces):
    target = tmp_path / "target"
    target.touch()
    target.chmod(0o660)
    (tmp_path / "link").symlink_to("target")
    assert spawned("decode", "pieces", "link", umask=0o022).returncode == 0
    assert (tmp_path / "link").is_symlink()
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (DATA, 0o660)


def test_a_fifo_gets_the_bytes_and_stays_a_fifo(tmp_path, pieces):
    os.mkfifo("fifo")
    with started("fifo", command=["cat"]) as reader, started("decode", "pieces", "fifo") as process:
        assert finish(reader).stdout == DATA
        assert finish(process).returncode == 0
    assert (tmp_path / "fifo").is_fifo()


def test_the_null_device_is_written_and_never_replaced(pieces):
    # With no renaming, a fault here cannot cost the machine its null device.
    guarded = after("import os; os.replace = os.rename = None")
    result = spawned("decode", "pieces", os.devnull, "--json", command=guarded)
    assert (result.returncode, json.loads(result.stdout)["size"]) == (0, len(DATA))


def test_a_name_for_stdout_appends_where_stdout_does_and_gets_no_summary(tmp_path, pieces):
    (tmp_path / "log").write_bytes(b"old")
    with (tmp_path / "log").open("ab") as log:
        assert spawned("decode", "pieces", "/dev/fd/1", stdout=log).returncode == 0
    assert (tmp_path / "log").read_bytes() == b"old" + DATA


@pytest.mark.parametrize(
    ("words", "status", "expected"),
    [
        (["encode", "absent", "new"], 1, "absent: No such file or directory."),
        (["encode", "-", "new", "--code", "mds-0-2"], 1, "no data piece"),
        (["encode", "-", "pieces"], 1, "already holds pieces"),
        (["encode", "-", "pieces/0.piece"], 1, "0.piece: Not a directory."),
        (["encode", "-", ""], 1, "name is empty"),
        (["decode", ".", "out"], 1, "no readable piece"),
        (["decode", "pieces", "pieces"], 1, "pieces: Is a directory."),
        (["decode", "pieces", "new/"], 1, "new/: Is a directory."),
        (["decode", "pieces", "absent/out"], 1, "absent/out: No such file or directory."),
        (["decode", "pieces", "pieces/0.piece"], 1, "is a piece"),
        (["decode", "pieces", "-", "--json"], 2, "cannot share stdout"),
        (["decode", b"\xff\x1b[2J\n", "out"], 1, r"\xff\x1b[2J\n: No such file"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(tmp_path, pieces, words, status, expected):
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert expected in cause(fullrank(*words), status)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize(
    ("number", "expected"), [(signal.SIGINT, "Interrupted"), (signal.SIGTERM, "Stopped by SIGTERM")]
)
def test_a_signal_stops_an_encoding_and_its_partial_pieces_go(tmp_path, number, expected):
    # A suite that runs in the background would pass SIGINT on as ignored.
    command = after("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    with started("encode", "-", "pieces", command=command) as process:
        # The write outgrows the pipe, so it returns only once the command is reading.
        process.stdin.write(DATA)
        assert len(names(tmp_path / "pieces")) == 6
        process.send_signal(number)
        assert expected in cause(finish(process), 128 + number)
    assert names(tmp_path / "pieces") == []


def test_a_signal_stops_a_decoding_whose_reader_has_stalled(pieces):
    with started("decode", "pieces", "-") as process:
        assert process.stdout.read(1) == DATA[:1]
        process.terminate()
        assert process.wait(timeout=60) == 128 + signal.SIGTERM


def test_a_reader_that_leaves_early_is_no_news(pieces):
    with started("decode", "pieces", "-") as process:
        assert process.stdout.read(10) == DATA[:10]
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() == 128 + signal.SIGPIPE


def test_a_terminal_gets_a_bar_and_an_odd_name_stays_text(tmp_path, pieces):
    name = b"[bold]\x1b]0;x\x07\xff"
    result = with_terminal_stderr("decode", "pieces", name)
    assert (tmp_path / os.fsdecode(name)).read_bytes() == DATA
    shown = rb"[bold]\x1b]0;x\x07\xff"
    assert result.stdout == b"Decoded 1.2 MiB under mds-4-2 into " + shown + b".\n"
    assert shown in result.stderr
    assert b"1.2/1.2 MiB" in result.stderr
    assert b"\x1b]" not in result.stderr
