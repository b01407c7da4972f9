import json
import os
import sys

import pytest

from fullrank_cli.output.progress import steps_shown
from fullrank_cli.output.results import print_json
from fullrank_cli.output.tables import print_table
from fullrank_cli.output.text import safe
from fullrank_cli.output.units import human_size
from fullrank_gateway.progress import Step


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("résumé 日本\u3000語 a\\b [red]", "résumé 日本\u3000語 a\\b [red]"),
        ("a\r\nb\t\0", r"a\r\nb\t\x00"),
        ("\x1b[2J\x9b\x7f", r"\x1b[2J\x9b\x7f"),
        ("\u202etxt\u2028", r"\u202etxt\u2028"),
        (os.fsdecode(b"caf\xe9"), r"caf\xe9"),
        ("\ud800", r"\ud800"),
    ],
)
def test_only_what_could_act_on_a_terminal_is_escaped(text, shown):
    assert safe(text) == safe(shown) == shown


@pytest.mark.parametrize(
    ("size", "shown"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (1024, "1.0 KiB"),
        (2**20 - 1, "1.0 MiB"),
        (3 << 29, "1.5 GiB"),
        (2**70, "1024.0 EiB"),
    ],
)
def test_a_size_takes_the_largest_unit_that_fits(size, shown):
    assert human_size(size) == shown


def test_cells_are_aligned_text_and_never_markup(capsys):
    print_table(["Key", "Size"], [("[/b]:smile:", 1), ("a\x1b\n", None)], right=["Size"])
    assert capsys.readouterr().out.splitlines() == [
        "Key          Size",
        "[/b]:smile:     1",
        r"a\x1b\n         -",
    ]


def test_a_long_cell_stays_on_one_line_in_a_pipe(capsys):
    print_table(["Key"], [["x" * 1024]])
    assert capsys.readouterr().out == f"Key\n{'x' * 1024}\n"


def test_a_long_cell_is_folded_whole_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "40")
    print_table(["Key"], [["x" * 100]])
    assert capsys.readouterr().out.splitlines()[1:] == ["x" * 40, "x" * 40, "x" * 20]


def test_json_keeps_any_name_exactly_and_is_printable(capsys):
    name = os.fsdecode(b"\xff\x1b\x7f\n") + "\u202e"
    print_json({"name": name})
    line = capsys.readouterr().out.removesuffix("\n")
    assert line.isprintable()
    assert json.loads(line) == {"name": name}


def test_long_work_writes_a_line_every_ten_seconds_to_a_log_and_none_to_the_results(capsys):
    now = 0
    with steps_shown(lambda: now) as show:
        for now in range(25):
            show(Step("Restoring the files", 1000 * now, "file", now / 30))
        now = 30
        show(Step("Checking the result"))
    results, log = capsys.readouterr()
    assert (results, log.replace("fullrank: ", "").splitlines()) == (
        "",
        [
            "Restoring the files: 10,000 files, 33% done.",
            "Restoring the files: 20,000 files, 66% done.",
            "Checking the result.",
        ],
    )
