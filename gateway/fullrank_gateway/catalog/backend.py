"""What the catalog needs of a database."""

import time
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError


class Backend(ABC):
    """The methods that take a connection block, and each begins its transaction."""

    engine: Engine
    # Whether other gateways may use it at the same time.
    shared: bool
    # For the writes, which come one at a time.
    writer: Engine
    # For look-ups on the event loop, if it runs in this process and so waits for a disk at most.
    on_loop: Engine | None = None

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
    def begin_write(self, connection: Connection) -> None:
        """Wait for other writes, and keep them out."""

    @abstractmethod
    def failure(self, error: DBAPIError) -> FullrankError:
        """Say what the error means for a request."""

    @abstractmethod
    def refusal(self, error: DBAPIError) -> SetupError:
        """Say what the error means for opening the catalog."""

    def close(self) -> None:
        for engine in filter(None, (self.engine, self.writer, self.on_loop)):
            engine.dispose()

    def time(self) -> float:
        """Seconds since 1970, by a clock on which all the gateways agree."""
        return time.time()

    def require_present(self) -> None:  # noqa: B027
        """Raise CatalogAwayError if it is known not to answer."""

    async def watch(self) -> None:  # noqa: B027
        """Runs in the background for as long as the catalog is open."""


def cause_of(error: DBAPIError) -> str:
    return " ".join(str(error.orig).partition("\n")[0].split()).rstrip(".")
