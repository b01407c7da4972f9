"""How long work tells the command that started it how far it has come."""

from collections.abc import Callable
from typing import NamedTuple


class Step(NamedTuple):
    """The same `doing` is reported again as its count grows."""

    doing: str
    # How many of `unit` it has dealt with. The unit is a noun in the singular, or nothing.
    done: int = 0
    unit: str = ""
    # From 0 to 1, or None if that is unknown.
    share: float | None = None


# It may be called from any thread.
Progress = Callable[[Step], None]


def unwatched(_: Step) -> None:
    """The `Progress` of work that nobody follows."""


def share_up_to(position: bytes) -> float:
    """Return the share of all subjects, or of all ids, that lie below this. They spread evenly."""
    return int.from_bytes(position[:4].ljust(4, b"\0")) / 2**32
