import asyncio
import socket
from contextlib import ExitStack

import uvloop

from fullrank_runtime.listening import accepting, listen


def test_a_burst_of_connections_is_taken_in_a_few_turns_of_the_loop():
    """A turn of a busy server's loop is long, and a probe may be the last of the burst."""
    taken = []

    class Noting(asyncio.Protocol):
        def connection_made(self, transport):
            taken.append(transport)

    async def turns_until_all_are_taken():
        with listen("127.0.0.1", 0) as listener, ExitStack() as stack:
            for _ in range(100):
                stack.enter_context(socket.create_connection(listener.getsockname()))
            turns = 0
            async with accepting(listener, Noting, None), asyncio.timeout(60):
                while len(taken) < 100:
                    turns += 1
                    await asyncio.sleep(0)
            for transport in taken:
                transport.close()
            await asyncio.sleep(0)
        return turns

    assert uvloop.run(turns_until_all_are_taken()) < 20
