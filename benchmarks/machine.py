"""Several real nodes in one process, which stands for one machine. It ends with its stdin."""

import os
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from fullrank_cli.daemon.memory import prepare_memory
from fullrank_cli.daemon.serving import end_with_stdin, serve
from fullrank_node.server import running_node
from fullrank_node.settings import NodeSettings


def command(directory: Path, nodes: int, gateway: str) -> list[str]:
    """The machine is named after its directory. It takes the secret from FULLRANK_SECRET."""
    return [sys.executable, "-P", __file__, str(directory), str(nodes), gateway]


@asynccontextmanager
async def _running(directory: Path, nodes: int, gateway: str) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        for number in range(nodes):
            settings = NodeSettings(
                data=directory / str(number),
                secret=os.environ["FULLRANK_SECRET"],
                port=0,
                init=True,
                machine=directory.name,
                gateways=(gateway,),
                shutdown_timeout=0,
            )
            await stack.enter_async_context(running_node(settings))
        yield


if __name__ == "__main__":
    prepare_memory()
    end_with_stdin()
    running = _running(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
    serve(running, lambda _: print("{}", flush=True), patience=0)
