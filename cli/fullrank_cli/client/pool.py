"""The connections that a client's threads share."""

import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fullrank_cli.client.connection import Connection
from fullrank_cli.client.endpoint import Endpoint
from fullrank_cli.client.errors import UnreachableError


class Pool:
    def __init__(self, endpoint: Endpoint, trust: ssl.SSLContext | None) -> None:
        self._trust = trust
        self._endpoint = endpoint
        self._lock = threading.Lock()
        self._idle: list[Connection] = []
        self._busy: set[Connection] = set()
        self._closed = False

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Lend a connection. It is kept only if its answer was read to the end."""
        connection = self._take_idle() or Connection(self._endpoint, self._trust)
        try:
            with self._lock:
                if self._closed:
                    raise UnreachableError("The client is closed.")
                self._busy.add(connection)
            yield connection
        finally:
            with self._lock:
                self._busy.discard(connection)
                if not self._closed and connection.reusable:
                    self._idle.append(connection)
                else:
                    connection.close()

    def close(self) -> None:
        """Also break the requests that other threads have under way."""
        with self._lock:
            self._closed = True
            for connection in self._busy:
                connection.interrupt()
            while self._idle:
                self._idle.pop().close()

    def _take_idle(self) -> Connection | None:
        with self._lock:
            while self._idle:
                connection = self._idle.pop()
                if connection.reusable:
                    return connection
                connection.close()
        return None
