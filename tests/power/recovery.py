"""Starting a cluster on what a power cut left, and holding it to its promise."""

from fullrank.errors import DamagedPieceError
from fullrank.pieces import PieceReader
from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.faults import holding
from tests.harness import ACCESS, eventually
from tests.power.promise import File
from tests.power.scenario import CODE, idle_harness

_ALL_EXTENTS = 1000


async def assert_recovers(directory, before, after, *, rebuild):
    """`before` is what was acknowledged, and `after` what the step in flight was to make of it."""
    async with idle_harness(directory) as cluster:
        for number in range(len(after.nodes)):
            await cluster.add_node(init=number >= len(before.nodes))
        ids = [node.id for node in cluster.nodes[: len(before.nodes)]]
        assert ids == before.nodes, "A node has another id."
        if rebuild and await _any_has_joined(cluster.nodes):
            urls = [node.address.url for node in cluster.nodes]
            await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning)
        # An interrupted job would change the disks under the checks, and hide what the cut did.
        with holding(FaultPoint.BEFORE_JOB, required=False):
            await cluster.start_gateway()
            # First, since a cut must not leave the catalog meaning to delete what is needed.
            await cluster.collect_everything()

            buckets, files = await _read_everything(cluster)
            allowed = [(each.buckets, each.files) for each in (before, after)]
            assert (buckets, files) in allowed, f"Neither the old nor the new: {buckets}, {files}"
            sound, torn = _verify_pieces(cluster.nodes)
            assert torn <= after.damaged, f"Pieces got their names before they were whole: {torn}"
            lacking = {name for _, name in await _listed_pieces(cluster, files) - sound}
            assert lacking <= before.unrepaired | after.unrepaired, f"Lost or damaged: {lacking}"
            has_jobs = await _job_states(cluster) - {"done"}

        if has_jobs:
            await cluster.services.scheduler.runner.adopt()
            await eventually(lambda: _jobs_have_ended(cluster))
            assert await _job_states(cluster) == {"done"}
            assert await _read_everything(cluster) in allowed, "A job went on, and did harm."

        await cluster.put("new", b"written after the cut", CODE)
        assert await cluster.get("new") == b"written after the cut"


async def _job_states(cluster):
    return {job["state"] for job in (await cluster.json("/v1/jobs"))["jobs"]}


async def _jobs_have_ended(cluster):
    # A drain waits for this.
    await cluster.collect_everything()
    return "running" not in await _job_states(cluster)


async def _any_has_joined(nodes):
    """Until one has, there is no cluster to rebuild, and the gateway founds another."""
    return any([(await (await node.client()).info()).cluster for node in nodes])


async def _read_everything(cluster):
    listed = (await cluster.json("/v1/buckets"))["buckets"]
    buckets = {bucket["name"]: bucket["code"] for bucket in listed}
    files = {
        (bucket, document["key"]): File.of(await cluster.get(document["key"], bucket), document)
        for bucket in buckets
        for document in (await cluster.json(f"/v1/files/{bucket}"))["files"]
    }
    return buckets, files


def _verify_pieces(nodes):
    """Return the node and name of each piece that matches its digest, and the others' names."""
    sound, torn = set(), set()
    for node in nodes:
        for name in node.pieces():
            try:
                PieceReader.of_bytes(node.stored(name), name).verify()
            except DamagedPieceError:
                torn.add(name)
            else:
                sound.add((node.id, name))
    return sound, torn


async def _listed_pieces(cluster, files):
    """Return the node and name of each piece of the files. The API does not say which copy."""
    extents = {
        extent["id"]
        for bucket, key in files
        for extent in (await cluster.layout(key, bucket))["extents"]
    }
    placed = await cluster.catalog.read(placed_extents.extents_after, "", _ALL_EXTENTS)
    pieces = {extent.id: extent.pieces for extent in placed}
    return {(piece.node, piece.id.name) for extent in extents for piece in pieces[extent]}
