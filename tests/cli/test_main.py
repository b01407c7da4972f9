import json
import os
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

from fullrank_cli.main import app
from tests.cli.inline import fullrank
from tests.cli.support import after, cause, spawned

HEAVY = {"numpy", "galois", "aiohttp", "fastapi", "sqlalchemy", "rich", "pydantic_settings"}
HEAVY |= {"fullrank.codes", "fullrank.kernel", "fullrank_gateway.catalog"}
# Of a node, the help needs only the settings.
HEAVY |= {f"fullrank_node.{name}" for name in ("protocol", "client", "store", "repair", "api")}

SHOW_HELP = """
import json, sys
from fullrank_cli.main import main

for words in json.loads(sys.argv[1]):
    sys.argv[1:] = [*words, "--help"]
    try:
        main()
    except SystemExit as end:
        assert end.code == 0
print(*sys.modules, file=sys.stderr)
"""


def walk(command, words=()):
    yield words, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from walk(inner, (*words, name))


COMMANDS = dict(walk(typer.main.get_command(app)))


def test_no_help_loads_a_heavy_module():
    assert all(map(find_spec, HEAVY)), "A module has another name by now."
    result = spawned(json.dumps(list(COMMANDS)), command=[sys.executable, "-c", SHOW_HELP])
    assert result.returncode == 0, result.stderr
    assert result.stdout.count(b"Usage: fullrank") == len(COMMANDS)
    assert not HEAVY & set(result.stderr.decode().split())


def test_a_command_that_needs_no_cluster_loads_no_http_client():
    report = "import atexit, sys; atexit.register(lambda: print('aiohttp' in sys.modules))"
    assert spawned("codes", "list", command=after(report)).stdout.endswith(b"\nFalse\n")


def test_every_command_takes_json():
    for words, command in COMMANDS.items():
        if not hasattr(command, "commands"):
            assert any("--json" in option.opts for option in command.params), words


def test_the_short_flag_shows_the_same_help():
    assert fullrank("put", "-h").stdout == fullrank("put", "--help").stdout != b""


def test_the_installed_script_shows_the_version():
    result = spawned("--version", command=[Path(sys.executable).with_name("fullrank")])
    assert (result.returncode, result.stdout) == (0, f"fullrank {version('fullrank')}\n".encode())


@pytest.mark.parametrize("words", [(), ("codes",)])
def test_a_group_with_no_command_shows_its_help_and_fails(words):
    result = fullrank(*words)
    assert result.returncode == 2
    assert b"\nCommands:\n" in result.stderr


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["encod"], "No such command 'encod'"),
        (["encode", "file"], "Missing argument 'DIR'. See 'fullrank encode --help'."),
        (["encode", "file", "folder", "--code"], "--code"),
        (["codes", "list", "--\x1b[2J\n"], "No such option"),
    ],
)
def test_a_usage_error_is_one_line(words, expected):
    assert expected in cause(fullrank(*words), 2)


@pytest.mark.parametrize("words", [["--version"], ["--help"], ["codes", "show", "mds-4-2"]])
def test_a_closed_pipe_ends_the_command_in_silence(words):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        result = spawned(*words, stdout=pipe)
    assert (result.returncode, result.stderr) == (141, b"")
