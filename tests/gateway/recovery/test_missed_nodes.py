"""A rebuild of the catalog from an old list of nodes, or one that cannot hear them all."""

import shutil

import pytest
from msgspec import structs

from fullrank.errors import SetupError
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import FileDeleted
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.client import node_client
from fullrank_node.protocol.wire import Record, Stamp
from tests.gateway.healing.support import forget_peers
from tests.harness import ACCESS, noise, path_of

pytestmark = pytest.mark.sqlite


@pytest.fixture
def catalog_url():
    return None


async def rebuild(cluster, *nodes, **options):
    """The gateway's directory is lost too."""
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    urls = [node.address.url for node in nodes]
    return await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning, **options)


async def clear_strays(cluster):
    """Return how many pieces the running nodes have after a quarantine."""
    await cluster.services.sweeper.sweep()
    await cluster.collect_everything()
    return sum(len(node.pieces()) for node in cluster.nodes if node.running)


async def words(cluster):
    status = await cluster.json("/v1/status")
    return " ".join(status["problems"] + status["notices"])


async def with_records_on_one_node(launch):
    """The other two nodes have enough pieces of `whole`, and too few of `partial`."""
    cluster = await launch(3, quarantine=0.0)
    await cluster.put("whole", noise(1000), "mds-2-1")
    await cluster.put("partial", noise(2000), "mds-2-1")
    holder, *others = cluster.nodes
    extent = (await cluster.layout("partial"))["extents"][0]["id"]
    both = [kept.record for kept in await cluster.catalog.read(records.page, b"", 2)]
    await cluster.cluster.members[holder.id].client.put_records(both, Stamp())
    await cluster.stop_gateway()
    others[0].remove(*(name for name in others[0].pieces() if name.startswith(extent)))
    for node in others:
        node.query("DELETE FROM records")
    return cluster, holder, others


@pytest.mark.parametrize("lead", ["backup", pytest.param("node", marks=pytest.mark.slow)])
async def test_nodes_that_joined_after_the_backup_or_the_list_are_found(launch, tmp_path, lead):
    cluster = await launch(2)
    await cluster.put("old", b"old")
    (backup := tmp_path / "backup").write_bytes((await cluster.http.get("/v1/catalog")).content)
    for _ in range(3):
        await cluster.add_node()
    await cluster.start_gateway()
    await cluster.put("new", noise(1000), "mds-4-1")
    if lead == "backup":
        report = await rebuild(cluster, backup=backup)
    else:
        report = await rebuild(cluster, cluster.nodes[0])
    assert (report.nodes, report.files, report.degraded_files, report.advice) == (5, 2, 0, [])
    await cluster.start_gateway([])
    assert await cluster.get("new") == noise(1000)
    assert (await cluster.json("/v1/status"))["state"] == "ok"


@pytest.mark.slow
async def test_nodes_with_no_list_lead_to_advice_and_their_files_come_with_the_others(launch):
    cluster, _, others = await with_records_on_one_node(launch)
    await forget_peers(others)
    report = await rebuild(cluster, *others)
    assert (report.files, "--node" in " ".join(report.advice)) == (0, True)
    await cluster.start_gateway(others)
    await clear_strays(cluster)
    assert [len(node.pieces()) for node in others] == [1, 1]
    assert "--node" in await words(cluster)
    await cluster.start_gateway()
    assert await cluster.get("whole") == noise(1000)


@pytest.mark.slow
async def test_the_pieces_of_a_deleted_file_are_held_only_while_a_node_is_missed(launch):
    cluster = await launch(3, garbage_delay=3600.0)
    await cluster.put("deleted", noise(1000), "mds-2-1")
    await cluster.services.sweeper.sweep()
    await cluster.http.delete(path_of("deleted"))
    assert [len(node.pieces()) for node in cluster.nodes] == [1, 1, 1]
    report = await rebuild(cluster, *cluster.nodes)
    assert (report.files, report.held_pieces, report.advice) == (0, 0, [])

    away, *others = cluster.nodes
    await away.stop()
    assert (await rebuild(cluster, *others)).held_pieces == 2
    await away.start()
    await cluster.start_gateway()
    await cluster.services.sweeper.sweep()
    assert "could still be decoded" not in await words(cluster)


async def test_decodable_strays_outlast_a_write_off_and_another_rebuild_until_accepted(launch):
    cluster, holder, others = await with_records_on_one_node(launch)
    cluster.retune(stray_page=1)
    await holder.stop()
    report = await rebuild(cluster, others[0])
    assert (report.files, report.missed_nodes, report.held_pieces) == (0, [holder.id], 2)
    await cluster.start_gateway()
    await cluster.put("deleted", b"data", "rep-2")
    await cluster.http.delete(path_of("deleted"))
    await cluster.repair(holder)
    assert await clear_strays(cluster) == 2
    subject = entries.subject_of(FileDeleted("default", "deleted"))
    assert await cluster.catalog.read(records.find, subject)

    assert (await rebuild(cluster, others[0])).held_pieces == 2
    await cluster.start_gateway()
    assert await clear_strays(cluster) == 2
    (problem,) = (await cluster.json("/v1/status"))["problems"]
    assert holder.id in problem
    assert "`fullrank catalog accept`" in problem

    assert (await cluster.http.post("/v1/catalog/accept")).json() == {"released_pieces": 2}
    assert await clear_strays(cluster) == 0
    assert not await cluster.catalog.read(records.find, subject)
    assert (await cluster.json("/v1/status"))["state"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("absence", ["silent", "failing", "written off"])
async def test_files_come_back_with_their_node_and_what_changed_since_stays(launch, absence):
    cluster, holder, others = await with_records_on_one_node(launch)
    await (holder.set_faults(fail=["list-records"]) if absence == "failing" else holder.stop())
    report = await rebuild(cluster, *others)
    assert (report.nodes, report.files, report.missed_nodes) == (2, 0, [holder.id])
    assert len(report.silent) == 1
    await cluster.start_gateway()
    await cluster.put("partial", b"written since", "rep-2")
    if absence == "written off":
        await cluster.repair(holder)
    await clear_strays(cluster)

    await holder.stop()
    await holder.start()
    await cluster.cluster.refresh()
    await cluster.services.sweeper.sweep()
    assert await cluster.get("whole") == noise(1000)
    assert await cluster.get("partial") == b"written since"
    assert await clear_strays(cluster) == 3 + 2
    assert "rebuil" not in await words(cluster)
    scrub = await cluster.finished((await cluster.http.post("/v1/scrubs")).json()["id"])
    assert (scrub["state"], (await cluster.json("/v1/status"))["state"]) == ("done", "ok")


@pytest.mark.slow
async def test_overwrites_and_deletions_that_a_rebuild_missed_come_with_their_nodes(launch):
    cluster = await launch(4)
    await cluster.http.put("/v1/buckets/dropped")
    for bucket, key in (("default", "changed"), ("default", "deleted"), ("dropped", "file")):
        await cluster.put(key, b"old", "rep-4", bucket)
    unaware, aware = cluster.nodes[:2], cluster.nodes[2:]
    for node in unaware:
        await node.stop()
    await cluster.cluster.refresh()
    await cluster.put("changed", b"new", "rep-2")
    for path in (path_of("deleted"), path_of("file", "dropped"), "/v1/buckets/dropped"):
        assert (await cluster.http.delete(path)).status_code == 204
    await cluster.stop_gateway()
    for one, other in zip(aware, unaware, strict=True):
        await one.stop()
        await other.start()
    assert (await rebuild(cluster, *unaware)).files == 3
    await cluster.start_gateway()
    for node in aware:
        await node.start()
    await cluster.cluster.refresh()
    await cluster.services.sweeper.sweep()
    assert await cluster.get("changed") == b"new"
    assert (await cluster.http.get(path_of("deleted"))).status_code == 404
    assert [x["name"] for x in (await cluster.json("/v1/buckets"))["buckets"]] == ["default"]
    assert await words(cluster) == ""


@pytest.mark.slow
async def test_a_node_that_lost_its_database_is_named_and_never_counts_as_heard(launch):
    cluster, holder, others = await with_records_on_one_node(launch)
    await holder.stop()
    path = holder.directory / "store.db"
    path.write_bytes(bytes(path.stat().st_size))
    await holder.start()
    report = await rebuild(cluster, *others)
    assert (report.files, report.missed_nodes, report.held_pieces) == (0, [holder.id], 2)
    await cluster.start_gateway()
    for _ in range(2):
        assert await clear_strays(cluster) == 2
    assert holder.id in await words(cluster)


@pytest.mark.slow
async def test_a_node_that_fails_midway_fails_no_rebuild_unless_all_do(launch, monkeypatch):
    cluster = await launch(3, rebuild_listing=6)
    for key in "abcdef":
        await cluster.put(key, key.encode(), "rep-3")
    victim, listing = cluster.nodes[0], node_client.NodeClient.records

    async def stop_after_a_page(self, after=b"", *arguments, **options):
        if after and self.address.node == victim.id:
            await victim.stop()
        return await listing(self, after, *arguments, **options)

    await cluster.stop_gateway()
    monkeypatch.setattr(node_client.NodeClient, "records", stop_after_a_page)
    report = await rebuild(cluster, victim)
    assert not victim.running
    assert (report.nodes, report.files, report.missed_nodes) == (2, 6, [victim.id])
    assert victim.id in report.silent[0]
    for node in cluster.nodes[1:]:
        await node.set_faults(fail=["list-records"])
    with pytest.raises(SetupError, match="No node could give its records"):
        await rebuild(cluster, *cluster.nodes)


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["cut short", "unknown code", "one copy"])
async def test_a_record_that_cannot_be_used_is_named_and_its_pieces_are_kept(launch, harm):
    cluster = await launch(2, quarantine=0.0)
    await cluster.put("sound", b"sound", "rep-2")
    await cluster.put("harmed", b"harmed", "rep-2")
    subject = entries.subject_of(FileDeleted("default", "harmed"))
    record = (await cluster.catalog.read(records.find, subject)).record
    body, file = record.body[:-9], entries.decode(record.body)
    if harm == "unknown code":
        version = structs.replace(file.version, code="none-such")
        body = entries.encode(structs.replace(file, version=version))
    for member in cluster.cluster.usable()[harm == "one copy" :]:
        await member.client.put_records([Record(subject, record.number, body)], Stamp())
    report = await rebuild(cluster, *cluster.nodes)
    expected = (2, 0) if harm == "one copy" else (1, 1)
    assert (report.files, len(report.unusable_records)) == expected
    await cluster.start_gateway()
    assert await cluster.get("sound") == b"sound"
    assert await clear_strays(cluster) == 4
    if harm != "one copy":
        await cluster.http.post("/v1/catalog/accept")
        assert await clear_strays(cluster) == 2
        assert await words(cluster) == ""


@pytest.mark.slow
async def test_after_a_rebuild_that_heard_every_node_strays_go_as_ever(launch):
    cluster, holder, _ = await with_records_on_one_node(launch)
    holder.query("DELETE FROM records")
    assert (await rebuild(cluster, holder)).advice == []
    await cluster.start_gateway()
    assert await clear_strays(cluster) == 0
