"""What the catalog needs of a database."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from enum import Enum, auto
from itertools import count
from typing import TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog.engine.pipeline import Pipeline

Result = TypeVar("Result")


class Scope(Enum):
    """Which other writes a write keeps out. `Catalog` has a method for each, and describes it."""

    EXCLUSIVE = auto()
    UPKEEP = auto()
    ALONGSIDE = auto()
    IN_ORDER = auto()
    GROUPED = auto()


class Backend(ABC):
    """The methods that take a connection block, and each begins its transaction."""

    # How often a call that waits asks whether there is still any point in that.
    look_interval = 1.0
    engine: Engine
    # Whether other gateways may use it at the same time.
    shared: bool
    # Whether writes run side by side. Otherwise every write is exclusive, whatever its scope.
    is_parallel = False
    # For how long a write is tried again while other writes have its rows.
    patience = 0.0

    def connect(self) -> AbstractContextManager[Connection]:
        """Connect for a read."""
        return self.engine.connect()

    @abstractmethod
    def connect_for_look_up(self) -> AbstractContextManager[Connection]:
        """Connect with no transaction: each statement sees a snapshot of its own."""

    @abstractmethod
    def begin_migration(self, connection: Connection) -> None:
        """Wait for other migrations and for writes, and keep them out."""

    @abstractmethod
    def begin_read(self, connection: Connection) -> None:
        """Have all queries see one snapshot."""

    @abstractmethod
    def transaction(self, scope: Scope) -> AbstractContextManager[Pipeline]:
        """Wrap a write. It waits for the writes that the scope keeps out, and commits."""

    @abstractmethod
    def failure(self, error: DBAPIError) -> FullrankError:
        """Say what the error means for a request."""

    @abstractmethod
    def refusal(self, error: DBAPIError) -> SetupError:
        """Say what the error means for opening the catalog."""

    def close(self) -> None:
        self.engine.dispose()

    def is_contention(self, error: DBAPIError) -> bool:
        """Whether the error only says that another write had a lock."""
        return False

    def is_deadlock(self, error: DBAPIError) -> bool:
        """Whether the transaction was undone only to let another go on."""
        return False

    def writes_under_way(self, connection: Connection) -> set[str]:
        """Name the transactions of all gateways that have begun to write, if writes overlap."""
        return set()

    def generation(self) -> int:
        """It changes whenever the database may have been replaced by one that lacks changes."""
        return 0

    def require_present(self) -> None:  # noqa: B027
        """Raise CatalogAwayError if it is known not to answer."""

    def require_progress(self) -> None:  # noqa: B027
        """Called each second that a call waits. Raise to give the call up."""

    def require_writable(self) -> None:  # noqa: B027
        """Raise if a write is not worth trying."""

    def require_room(self) -> None:  # noqa: B027
        """Raise if the catalog may not grow."""

    def problem(self) -> str:
        """Say why changes fail, or nothing."""
        return ""

    def is_ready(self) -> bool:
        """Whether a load balancer should send requests here."""
        return not self.problem()

    def timing(self) -> AbstractContextManager[None]:
        """Wrap work that a sound database does at once, so that a hang is noticed."""
        return nullcontext()

    def opening(self) -> AbstractContextManager[None]:
        """Wrap the migration, so that a hang is noticed before `watch` has begun."""
        return nullcontext()

    def make_room(self, error: DBAPIError, tries: int) -> bool:
        """After a write's `tries`-th failure, return whether another try may find room. Blocks."""
        return False

    def making_room(self, write: Callable[[], Result]) -> Result:
        """Run a transaction, and again each time that room has been made for it. Blocks."""
        tries = count(1)
        while True:
            try:
                return write()
            except DBAPIError as error:
                if not self.make_room(error, next(tries)):
                    raise

    def open_for_reading(self, error: DBAPIError) -> bool:
        """Return whether the catalog can be read, though this error met its opening. Blocks."""
        return False

    async def watch(self) -> None:  # noqa: B027
        """Runs in the background for as long as the catalog is open."""


def cause_of(error: Exception) -> str:
    """Return the first line of what the driver says, with no full stop."""
    own = error.orig if isinstance(error, DBAPIError) else error
    return " ".join(str(own).partition("\n")[0].split()).rstrip(".")
