"""Tests use no private name of the source.

ruff refuses `thing._name`. This finds the names that ruff does not see: those in imports, and those
in strings, as for `monkeypatch.setattr` or for code that a subprocess runs.
"""

import ast
import re
from pathlib import Path

import pytest

# A string that is a private name, or one that follows a dot. The C extension is a whole module,
# and `os._exit` is documented.
PRIVATE = re.compile(r"^_[A-Za-z]\w*$|(?<=\w)(?<!\bos)\._(?!native\b)[A-Za-z]\w*")


def private_names(node):
    if isinstance(node, ast.JoinedStr):
        # The space keeps a part such as "_total" from counting as a name.
        texts = (part.value for part in node.values if isinstance(part, ast.Constant))
        return PRIVATE.findall("".join(f" {text}" for text in texts))
    if isinstance(node, ast.Constant):
        return PRIVATE.findall(node.value) if isinstance(node.value, str) else []
    if isinstance(node, ast.ImportFrom):
        return PRIVATE.findall(" ".join(f"{node.module}.{each.name}" for each in node.names))
    return [name for child in ast.iter_child_nodes(node) for name in private_names(child)]


@pytest.mark.parametrize(
    "source",
    [
        'monkeypatch.setattr(scrub, "_PAGE", 2)',
        'patch("fullrank_node.store.health._PROBE_SECONDS", 0)',
        'for name in ("_FIRST", "SECOND"): setattr(joining, name, 0)',
        'after("from fullrank_cli import demo; demo._NODES = 4")',
        '"Protocol._answer" in repr(task)',
        'after(f"demo._NODES = {count}")',
        "from fullrank.codes import _decoded",
    ],
)
def test_each_way_to_a_private_name_is_found(source):
    assert len(private_names(ast.parse(source))) == 1


def test_no_test_uses_a_private_name():
    own = Path(__file__)
    paths = [path for path in own.parent.rglob("*.py") if path != own]
    assert len(paths) > 100
    found = {str(path): private_names(ast.parse(path.read_text())) for path in paths}
    assert {path: names for path, names in found.items() if names} == {}
