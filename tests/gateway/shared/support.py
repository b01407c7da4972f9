"""Moving the gateways of a shared catalog on by hand."""

from tests.soak.disks import records_on, subject_of

# A `gateway_timeout` by which two heartbeats of one gateway, with none of the other, are too many.
AT_ONCE = 1e-9


async def heartbeat(*gateways):
    for gateway in gateways:
        await gateway.services.leadership.heartbeat()


async def outlive(survivor):
    """Send heartbeats until the other gateway counts as dead. That needs AT_ONCE."""
    await heartbeat(survivor, survivor, survivor)
    assert await healing(survivor) == [id_of(survivor)]


async def adopt(gateway):
    """Take one look for jobs to start or to stop."""
    await gateway.services.scheduler.runner.adopt()


def id_of(gateway):
    return gateway.cluster.freshness.run


def number_of(cluster, key):
    """Return the number of the key's latest record on the nodes."""
    return max(records_on(cluster.nodes)[subject_of(key)])


async def healing(gateway):
    """Name the gateways that heal, as this one sees it."""
    return [x["id"] for x in (await gateway.json("/v1/status"))["gateways"] if x["healing"]]


async def stall(cluster, *operations):
    for node in cluster.nodes:
        if node.running:
            await node.set_faults(stall=operations)
