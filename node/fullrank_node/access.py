"""What a process needs in order to talk to nodes."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Access:
    secret: str = field(repr=False)
