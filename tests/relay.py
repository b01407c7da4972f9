"""A TCP relay on loopback that can fall silent, as a machine does whose cable is pulled."""

import selectors
import socket
import threading
from contextlib import contextmanager, suppress


class Relay:
    def __init__(self, target_port):
        self.target_port = target_port
        # While set, it takes connections and bytes, and passes nothing on.
        self.silent = False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._peers = {}
        self._muted = set()
        # How often a client has sent something after an answer, on any connection.
        self.round_trips = 0
        self._clients, self._asking = set(), set()
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self.stopping = False

    def mute(self, target_side_port):
        """Silence the one connection that the target sees coming from this port."""
        upstream = self._upstream(target_side_port)
        self._muted |= {upstream, self._peers[upstream]}

    def cut(self, target_side_port):
        """End that connection."""
        self._upstream(target_side_port).shutdown(socket.SHUT_RDWR)

    def run(self):
        while not self.stopping:
            for key, _ in self._selector.select(0.05):
                if key.fileobj is self._listener:
                    self._accept()
                elif key.fileobj in self._peers:
                    self._pass_on(key.fileobj)
        for each in (self._selector, self._listener, *self._peers):
            each.close()

    def _upstream(self, port):
        (upstream,) = (x for x in list(self._peers) if x.getsockname()[1] == port)
        return upstream

    def _accept(self):
        client, _ = self._listener.accept()
        try:
            upstream = socket.create_connection(("127.0.0.1", self.target_port))
        except OSError:
            client.close()
            return
        self._clients.add(client)
        self._peers |= {client: upstream, upstream: client}
        for each in (client, upstream):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(each, selectors.EVENT_READ)

    def _count(self, source, data):
        if source not in self._clients:
            self._asking.discard(self._peers[source])
        # PostgreSQL's Flush message follows a request, and gets no answer of its own.
        elif source not in self._asking and data != b"H\0\0\0\4":
            self._asking.add(source)
            self.round_trips += 1

    def _pass_on(self, source):
        with suppress(OSError):
            if data := source.recv(1 << 16):
                self._count(source, data)
                if not (self.silent or source in self._muted):
                    self._peers[source].sendall(data)
                return
        for each in (source, self._peers[source]):
            self._selector.unregister(each)
            del self._peers[each]
            each.close()


@contextmanager
def running_relay(target_port):
    relay = Relay(target_port)
    thread = threading.Thread(target=relay.run)
    thread.start()
    try:
        yield relay
    finally:
        relay.stopping = True
        thread.join()
