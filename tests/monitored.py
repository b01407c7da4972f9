"""A cluster that has been through enough to show every metric."""

from fullrank_node.protocol.wire import Tamper
from tests.gateway.healing.support import run
from tests.harness import MIB, NEVER, noise, path_of
from tests.parts import s3


async def exercise(cluster):
    """It needs four nodes, and ends healthy."""
    cluster.retune(gauge_reuse=0, gauge_patience=NEVER)
    await cluster.put("file", noise(MIB), "mds-2-1")
    await s3(cluster, "GET", "file")
    await cluster.http.get(path_of("absent"))
    node, name = await cluster.piece("file", 0)
    node.flip(name)
    helper = (await cluster.holders("file"))[1]
    await helper.set_faults(tamper=Tamper(corrupt=1))
    assert (await run(cluster, "scrubs"))["rebuilt_pieces"] == 1
    await helper.set_faults()
