"""What a node knows of its cluster, and of its own losses.

The table `state` has no checksum, and one flipped bit in its stamp would tell the gateway that its
catalog is outdated. So each commit that changes it also writes a copy with a checksum.
"""

import secrets
import sqlite3
import time

from msgspec import Struct, msgpack, structs
from xxhash import xxh3_64_digest

from fullrank_node.protocol.wire import Stamps

# Tells this checksum from that of the table `standing`, whose rows look alike.
_SEED = 1


class Loss(Struct, frozen=True):
    """The last time that the database was found damaged."""

    # For `wire.Info.losses`.
    token: str = ""
    cause: str = ""
    when: float = 0.0

    @classmethod
    def new(cls, cause: str) -> "Loss":
        return cls(secrets.token_hex(8), cause, time.time())


class State(Struct, frozen=True):
    cluster: str = ""
    number: int = 0
    run: str = ""
    # Only the copy has these.
    loss: Loss = Loss()
    stamps: Stamps = Stamps()


def decode(checksum: object, body: object) -> State | None:
    """Return the state if this is a sound row of the copy."""
    if isinstance(body, bytes) and checksum == xxh3_64_digest(body, _SEED):
        return msgpack.decode(body, type=State)
    return None


def load(connection: sqlite3.Connection) -> State:
    """Raises sqlite3.DatabaseError if the table or its copy is damaged."""
    plain = _plain(connection)
    if not (rows := connection.execute("SELECT checksum, body FROM state_copy").fetchall()):
        return plain
    if copy := decode(*rows[0]):
        plain = structs.replace(plain, loss=copy.loss, stamps=copy.stamps)
        # Release 0.1.0 does not keep the copy up. Its gateway brings a new run with a new number.
        is_later = plain.number > copy.number and plain.run != copy.run
        if plain == copy or (is_later and copy.cluster in ("", plain.cluster)):
            return plain
    raise sqlite3.DatabaseError("its state does not match its checksum")


def require_unchanged(connection: sqlite3.Connection, known: State) -> None:
    """Raises sqlite3.DatabaseError, so that damage does not get into the copy."""
    if _plain(connection) != State(known.cluster, known.number, known.run):
        raise sqlite3.DatabaseError("its state has changed by itself")


def update_copy(connection: sqlite3.Connection, before: State, heard: Stamps) -> State:
    """Bring the copy up to date with a transaction's changes, and return the new state."""
    after = structs.replace(_plain(connection), loss=before.loss, stamps=before.stamps | heard)
    if after != before:
        save_copy(connection, after)
    return after


def save(connection: sqlite3.Connection, state: State) -> None:
    row = state.cluster, state.number, state.run
    connection.execute("UPDATE state SET cluster = ?, number = ?, run = ?", row)
    save_copy(connection, state)


def save_copy(connection: sqlite3.Connection, state: State) -> None:
    body = msgpack.encode(state)
    row = xxh3_64_digest(body, _SEED), body
    connection.execute("REPLACE INTO state_copy (rowid, checksum, body) VALUES (1, ?, ?)", row)


def _plain(connection: sqlite3.Connection) -> State:
    match connection.execute("SELECT cluster, number, run FROM state").fetchall():
        case [(str(cluster), int(number), str(run))] if number >= 0:
            return State(cluster, number, run)
    raise sqlite3.DatabaseError("its state cannot be read")
