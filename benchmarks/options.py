"""What the command line can change about a benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass


class UsageError(Exception):
    """The options make no sense for this benchmark."""


@dataclass(frozen=True)
class Options:
    """A benchmark's own values are its `USUAL`. It does not take those that are None there."""

    rows: Sequence[str] | None = None
    streams: Sequence[int] | None = None
    mebibytes: int | None = None
    rounds: int | None = None
    seconds: int | None = None
    files: int | None = None
    clients: int | None = None
    peer: bool | None = None

    def changed(self, given: "Options") -> "Options":
        """Raises UsageError."""
        changes = {name: value for name, value in vars(given).items() if value is not None}
        if foreign := [name for name in changes if getattr(self, name) is None]:
            raise UsageError(f"has no setting for {foreign[0]}")
        if unknown := sorted(set(given.rows or ()) - set(self.rows or ())):
            raise UsageError(f"has no row {unknown[0]!r}. Choose from {', '.join(self.rows)}")
        return Options(**vars(self) | changes)
