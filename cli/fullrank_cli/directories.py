"""The three kinds of data directory: those of `fullrank up`, of a gateway and of a node."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fullrank.errors import SetupError

GATEWAY = "gateway"
NODES = "nodes"
ROSTER = "roster"


def owner_of(directory: Path) -> str | None:
    """Name the command whose directory this is: "up", "gateway" or "node"."""
    if _holds(directory, ROSTER) or (_holds(directory, NODES) and _holds(directory, GATEWAY)):
        return "up"
    if _holds(directory, "nodes.json") or _holds(directory, "catalog.db"):
        return "gateway"
    return "node" if _holds(directory, "node.json") else None


def refuse_foreign(directory: Path, command: str) -> None:
    if (owner := owner_of(directory)) not in (None, command):
        raise SetupError(f"{directory} belongs to `fullrank {owner}`. Choose another with --data.")


def holds_nodes(directory: Path) -> bool:
    """Whether nodes lie where `fullrank up` puts them, even if all else is gone."""
    return any(directory.glob(f"{NODES}/[0-9]*/node.json"))


@contextmanager
def private_files() -> Iterator[None]:
    """A catalog and a node's store hold keys' secrets, and their directory may be open to all."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


def _holds(directory: Path, name: str) -> bool:
    try:
        return (directory / name).exists()
    except OSError:
        # Opening the directory will name the cause.
        return False
