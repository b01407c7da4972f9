"""The families of codes. A new construction is one line here."""

from collections.abc import Callable
from dataclasses import dataclass

from fullrank.codes.clay import msr
from fullrank.codes.construction import Construction
from fullrank.codes.lrc import lrc
from fullrank.codes.mds import mds, replication


@dataclass(frozen=True)
class Family:
    form: str
    # Matches what follows the family's name. Its groups are the arguments of `build`.
    parameters: str
    build: Callable[..., Construction]
    # The parameters that the bare name may mean, widest first.
    usual: str


FAMILIES = {
    "mds": Family("mds-K-M", r"(\d+)-(\d+)", mds, "10-4 8-3 6-3 4-2 3-2 2-2 2-1 1-1"),
    "lrc": Family("lrc-K-L-G", r"(\d+)-(\d+)-(\d+)", lrc, "12-2-2 8-2-2 6-2-2 4-2-2 3-2-1 2-2-1"),
    "msr": Family("msr-K-M[-dD]", r"(\d+)-(\d+)(?:-d(\d+))?", msr, "10-4 8-3 6-3 4-2 3-2 2-2"),
    "rep": Family("rep-N", r"(\d+)", replication, "3 2 1"),
}
ALIASES = {"rs": "mds"}
