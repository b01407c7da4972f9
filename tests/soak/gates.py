"""Holding the gateway at a chosen point, so that a race does not depend on luck."""

import asyncio
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from unittest.mock import patch

from fullrank_gateway.cluster import Member
from fullrank_gateway.healing.repair.executor import OrderExecutor
from fullrank_gateway.objects.write.sender import Sender
from fullrank_node.client.download import PieceDownload
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.upload import PieceUpload

_POINTS = {
    "upload": [(Sender, "put")],
    "stream": [(PieceUpload, "send")],
    "commit": [(Member, "put_record")],
    "delete": [(Member, "put_record")],
    "read": [(PieceDownload, "read"), (NodeClient, "read_many")],
    "recode": [(Sender, "put")],
    "removal": [(NodeClient, "delete"), (NodeClient, "drop_records")],
    "marks": [(NodeClient, "mark_records")],
    "repair": [(OrderExecutor, "carry_out")],
}


class Gate:
    def __init__(self):
        # The arguments of the calls that wait.
        self.held = []
        self.reached = asyncio.Event()
        self.opened = asyncio.Event()

    async def reached_by(self, task):
        """Return whether a call waits here, as soon as one does or the task has ended."""
        waiting = asyncio.create_task(self.reached.wait())
        try:
            await asyncio.wait([waiting, task], return_when=asyncio.FIRST_COMPLETED)
        finally:
            waiting.cancel()
        return self.reached.is_set()


@contextmanager
def holding(point, *, passed=0, only=lambda *arguments: True):
    """Until the block ends, hold the calls at this point, after the first few that are `passed`."""
    gate = Gate()

    async def gated(self, original, *arguments, **options):
        nonlocal passed
        if only(*arguments) and (passed := passed - 1) < 0:
            gate.held.append(arguments)
            gate.reached.set()
            await gate.opened.wait()
        return await original(self, *arguments, **options)

    with ExitStack() as stack:
        for owner, name in _POINTS[point]:
            stack.enter_context(
                patch.object(owner, name, partialmethod(gated, getattr(owner, name)))
            )
        stack.callback(gate.opened.set)
        yield gate
