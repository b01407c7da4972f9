"""Two catalogs of one cluster."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import pytest

from fullrank_gateway.catalog.journal import epochs
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.cluster.freshness import StampRelay
from fullrank_gateway.errors import CatalogAwayError
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_gateway.settings import Tuning
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol.errors import DeposedError
from fullrank_node.protocol.wire import Stamp
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import join, status
from tests.harness import ACCESS, NEVER, Harness, eventually, path_of
from tests.parts import outcome, uploaded


@pytest.fixture
async def beside():
    """Return a second gateway, not yet started, with a backup of the first one's catalog."""

    async def prepare(first):
        second = Harness(first.directory, first.session, first.tuning, None)
        second.data, second.nodes = first.directory / "second", first.nodes
        second.data.mkdir()
        (second.data / "catalog.db").write_bytes((await first.http.get("/v1/catalog")).content)
        stack.push_async_callback(second.stop_gateway)
        return second

    async with AsyncExitStack() as stack:
        yield prepare


CHANGES = [
    ("PUT", path_of("late")),
    ("DELETE", path_of("file")),
    ("PUT", "/v1/buckets/late"),
    ("GET", path_of("file")),
]


@pytest.mark.parametrize(("method", "path"), CHANGES)
async def test_a_current_copy_takes_over_and_the_first_acknowledges_nothing_more(
    launch, beside, method, path
):
    first = await launch(3)
    await first.put("file", b"first")
    second = await beside(first)
    await second.start_gateway([])
    # It has not probed the nodes since.
    problem(await first.http.request(method, path), 503)
    assert "Another catalog" in (await status(first))["problems"][0]
    assert (await first.http.get("/readyz")).status_code == 503
    await second.put("new", b"second")
    await first.services.sweeper.sweep()
    await first.collect_everything()
    await second.stop_gateway()
    await rebuild_catalog(second.data, [], ACCESS)
    await second.start_gateway([])
    listed = (await second.json("/v1/files/default"))["files"]
    assert {x["key"]: await second.get(x["key"]) for x in listed} == {
        "file": b"first",
        "new": b"second",
    }


async def test_a_copy_serves_only_once_the_first_gateway_has_had_time_to_probe(
    launch, beside, monkeypatch
):
    first = await launch(3)
    await first.put("file", b"first")
    second, waits, sleep = await beside(first), [], asyncio.sleep

    async def probing_meanwhile(seconds):
        if seconds != 12.5:
            return await sleep(seconds)
        await first.cluster.refresh()
        return waits.append(seconds)

    monkeypatch.setattr(asyncio, "sleep", probing_meanwhile)
    await second.start_gateway([], takeover_wait=12.5)
    # It needs no node for this answer.
    problem(await first.http.get(path_of("absent")), 503)
    await second.start_gateway([])
    assert len(waits) == 1
    # One turn of its watch starts the probes, and the next looks at their answers.
    assert Tuning().takeover_wait > 2 * Tuning().probe_interval


async def test_an_outdated_copy_serves_nothing_and_leaves_the_first_alone(launch, beside):
    first = await launch(3)
    await first.put("file", b"old")
    second = await beside(first)
    await first.put("file", b"new")
    await second.start_gateway([])
    assert "catalog rebuild" in problem(await second.http.put(path_of("other")), 503)
    await first.cluster.refresh()
    await first.put("file", b"newer")


async def test_a_copy_waits_for_the_nodes_that_could_know_better(launch, beside):
    first = await launch(4)
    await first.put("file", b"old", "rep-4")
    second = await beside(first)
    await first.stop_gateway()
    for node in first.nodes[:2]:
        await node.stop()
    await second.start_gateway([])
    assert "is a copy" in problem(await second.http.get(path_of("file")), 503)
    await first.nodes[0].start()
    await second.cluster.refresh()
    assert await second.get("file") == b"old"
    assert len(second.cluster.uncounted()) == 4
    await second.services.sweeper.sweep()
    assert second.cluster.uncounted() == [first.nodes[1].id]


async def test_the_same_catalog_starts_again_whatever_nodes_are_down(launch):
    cluster = await launch(4)
    await cluster.put("file", b"old", "rep-4")
    for node in cluster.nodes[:2]:
        await node.stop()
    await cluster.start_gateway([])
    await cluster.put("file", b"new", "rep-2")


async def test_a_gateway_that_was_replaced_serves_again_only_if_it_has_missed_nothing(
    launch, beside
):
    first = await launch(3)
    await first.put("file", b"first")
    second = await beside(first)
    await second.start_gateway([])
    await first.start_gateway()
    assert await first.get("file") == b"first"
    await second.start_gateway([])
    await second.put("file", b"second")
    await first.start_gateway()
    assert "behind" in problem(await first.http.get(path_of("file")), 503)
    assert await second.get("file") == b"second"


async def test_a_rebuild_stops_a_gateway_that_still_runs_elsewhere(launch, tmp_path):
    first = await launch(3)
    await first.put("file", b"first")
    urls = [node.address.url for node in first.nodes]
    assert (await rebuild_catalog(tmp_path / "rebuilt", urls, ACCESS)).files == 1
    problem(await first.http.put(path_of("late"), content=b"late"), 503)


async def test_a_copied_directory_counts_as_a_copy(launch):
    cluster = await launch(4, catalog_url=None)
    await cluster.put("file", b"old", "rep-4")
    await cluster.stop_gateway()
    cluster.data = shutil.copytree(cluster.data, cluster.directory / "copy")
    for node in cluster.nodes[:2]:
        await node.stop()
    await cluster.start_gateway([])
    assert "is a copy" in problem(await cluster.http.get(path_of("file")), 503)


async def test_a_node_keeps_its_epoch_and_refuses_a_gateway_that_has_none(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data")
    node = cluster.nodes[0]
    await cluster.stop_gateway()
    await node.stop()
    await node.start()
    old = NodeClient(cluster.session, node.address, cluster.cluster.id)
    for command in (old.delete(node.pieces()), old.put_records([], Stamp()), old.drop_records([])):
        with pytest.raises(DeposedError):
            await command
    assert node.pieces()


@pytest.mark.parametrize("has_missed", [False, True])
async def test_a_copy_asks_the_nodes_that_have_joined_since_it_was_made(launch, beside, has_missed):
    first = await launch(2)
    await first.put("file", b"first")
    second, old = await beside(first), list(first.nodes)
    new = [await join(first) for _ in range(2)]
    await first.services.sweeper.sweep()
    if has_missed:
        for node in old:
            await node.set_faults(fail=["put-records"])
        await first.put("late", b"late", "rep-2")
    await second.start_gateway([])
    await first.cluster.refresh()
    serving, refusing = (first, second) if has_missed else (second, first)
    problem(await refusing.http.get(path_of("file")), 503)
    assert await serving.get("file") == b"first"
    assert {x.id for x in serving.cluster.usable()} == {x.id for x in old + new}


async def test_a_new_epoch_is_used_even_if_the_catalog_fails_just_after_it_was_taken(
    launch, monkeypatch
):
    def fail(_):
        raise CatalogAwayError("It has gone again.")

    cluster = await launch(2)
    await cluster.put("first", b"data")
    before = cluster.cluster.epoch
    # As when its server has restarted.
    await cluster.catalog.write(epochs.allow_move)
    with monkeypatch.context() as patch, pytest.raises(CatalogAwayError):
        patch.setattr(nodes, "all_nodes", fail)
        await cluster.cluster.authority.command()
    assert cluster.cluster.epoch > before
    await cluster.cluster.refresh()
    await cluster.put("second", b"data")


async def test_a_snapshot_that_looks_like_the_original_asks_the_later_nodes_too(launch):
    cluster = await launch(2, catalog_url=None)
    await cluster.put("file", b"first")
    restore = await take_snapshot(cluster)
    for _ in range(2):
        await join(cluster)
    await cluster.services.sweeper.sweep()
    for node in cluster.nodes[:2]:
        await node.set_faults(fail=["put-records"])
    await cluster.put("late", b"late", "rep-2")
    await cluster.stop_gateway()
    restore()
    await cluster.start_gateway([])
    assert "behind" in problem(await cluster.http.get(path_of("late")), 503)


async def test_a_backup_stays_current_while_the_gateway_only_restarts(launch, beside):
    first = await launch(2)
    await first.services.keys.create("sealed")
    second = await beside(first)
    for _ in range(2):
        await first.start_gateway()
        await first.services.resealer.step()
    await first.stop_gateway()
    await second.start_gateway([])
    await second.put("file", b"data")


async def test_a_gateway_whose_pieces_were_refused_no_longer_answers_from_its_catalog(
    launch, beside
):
    first = await launch(3)
    await first.put("file", b"first")
    second = await beside(first)
    await second.start_gateway([])
    await second.put("new", b"second")
    problem(await first.http.put(path_of("late"), content=b"has pieces"), 503)
    # This needs no node, so none would refuse it.
    problem(await first.http.get(path_of("new")), 503)


async def take_snapshot(cluster):
    """Return what puts the catalog back in its place, so that nothing shows it to be a copy."""
    await cluster.catalog.copy_to(snapshot := cluster.directory / "snapshot")
    return lambda: (cluster.data / "catalog.db").write_bytes(snapshot.read_bytes())


def holders_of_record(cluster, key):
    subject = entries.subject_of(entries.FileDeleted("default", key))
    return [x for x in cluster.nodes if x.query("SELECT 1 FROM records WHERE subject = ?", subject)]


@pytest.mark.parametrize("ending", ["crash", "stop"])
async def test_a_snapshot_is_refused_though_every_holder_of_the_later_change_is_down(
    launch, ending
):
    cluster = await launch(5, catalog_url=None, probe_interval=0.02 if ending == "crash" else NEVER)
    await cluster.put("file", b"first", "rep-5")
    restore = await take_snapshot(cluster)
    await cluster.put("late", b"late", "rep-2")
    holders = holders_of_record(cluster, "late")
    assert len(holders) == 2
    if ending == "crash":
        # A crash sends nothing more, so the stamp must get there while the gateway runs.
        query = "SELECT number FROM state"
        await eventually(lambda: len({node.query(query)[0] for node in cluster.nodes}) == 1)
    await cluster.stop_gateway()
    restore()
    for node in cluster.nodes:
        await node.stop()
    # What it has heard is on its disk.
    await next(node for node in cluster.nodes if node not in holders).start()
    await cluster.start_gateway([])
    assert "behind" in problem(await cluster.http.get(path_of("late")), 503)


async def test_a_snapshot_is_refused_within_what_was_survived_though_no_stamp_was_passed_on(
    launch, monkeypatch
):
    monkeypatch.setattr(StampRelay, "start", lambda *_: None)
    cluster = await launch([{"machine": name} for name in "aaabbb"], catalog_url=None)
    await cluster.put("file", b"first", "rep-2")
    restore = await take_snapshot(cluster)
    await cluster.put("late", b"late", "rep-2")
    assert (await status(cluster))["survives_machine_loss"]
    await cluster.stop_gateway()
    for machine in (cluster.nodes[:3], cluster.nodes[3:]):
        restore()
        for node in machine:
            await node.stop()
        await cluster.start_gateway([], sweep=False)
        assert "behind" in problem(await cluster.http.get(path_of("late")), 503)
        await cluster.stop_gateway()
        for node in machine:
            await node.start()


async def test_a_snapshot_that_no_node_could_tell_loses_nothing_once_the_others_return(launch):
    cluster = await launch(4, catalog_url=None)
    await cluster.put("file", b"first", "rep-4")
    restore, (one, other) = await take_snapshot(cluster), (cluster.nodes[:2], cluster.nodes[2:])
    for name, stopped, started in (("unheard", one, []), ("later", other, one)):
        await cluster.stop_gateway()
        restore()
        for node in stopped:
            await node.stop()
        for node in started:
            await node.start()
        await cluster.start_gateway([])
        await cluster.put(name, name.encode(), "rep-2")
    for node in other:
        await node.start()
    await cluster.cluster.refresh()
    assert "catalog rebuild" in problem(await cluster.http.get(path_of("unheard")), 503)
    await cluster.stop_gateway()
    await rebuild_catalog(cluster.data, [], ACCESS)
    await cluster.start_gateway([])
    for name in ("unheard", "later"):
        assert await cluster.get(name) == name.encode()


@pytest.mark.parametrize("since", ["nothing", "part", "abort", "expiry"])
async def test_a_copy_completes_an_upload_only_if_it_knows_what_became_of_it(launch, beside, since):
    """Otherwise it would list too few parts, or make a file of pieces that have been deleted."""
    first = await launch(3, upload_expiry=0 if since == "expiry" else NEVER)
    await first.put("file", b"old")
    upload = await uploaded(first, "file", [b"new"], "mds-2-1")
    second = await beside(first)
    if since == "part":
        await upload.put(1, b"again")
    elif since == "abort":
        await upload.abort()
    await first.collect_everything()
    await first.stop_gateway()
    await second.start_gateway([], sweep=False)
    if since == "nothing":
        assert outcome(await upload.complete(via=second)) == (200,)
    else:
        assert outcome(await upload.complete(via=second)) == (503, "ServiceUnavailable")
        await second.stop_gateway()
        await rebuild_catalog(second.data, [x.address.url for x in first.nodes], ACCESS)
        await second.start_gateway()
        assert outcome(await upload.complete(via=second)) == (404, "NoSuchUpload")
    assert await second.get("file") == (b"new" if since == "nothing" else b"old")


@pytest.mark.parametrize("change", ["part", "abort"])
async def test_a_gateway_that_was_taken_over_acknowledges_no_change_to_an_upload(
    launch, beside, change
):
    first = await launch(3)
    upload = await uploaded(first, "file", [b"first"], "mds-2-1")
    await (await beside(first)).start_gateway([])
    # An empty part has no piece that a node could refuse.
    answer = await (upload.put(2, b"") if change == "part" else upload.abort())
    assert outcome(answer) == (503, "ServiceUnavailable")


async def test_an_abort_that_no_node_heard_of_outdates_a_copy_once_they_return(launch, beside):
    first = await launch(3)
    upload = await uploaded(first, "file", [b"new"], "mds-2-1")
    second = await beside(first)
    for node in first.nodes:
        await node.set_faults(fail=["put-records"])
    assert outcome(await upload.abort()) == (204,)
    for node in first.nodes:
        await node.set_faults()
    await first.collect_everything()
    await first.stop_gateway()
    await second.start_gateway([], sweep=False)
    assert outcome(await upload.complete(via=second)) == (503, "ServiceUnavailable")


async def test_a_backup_stays_current_when_a_completed_upload_is_forgotten(launch, beside):
    first = await launch(3, upload_expiry=0)
    upload = await uploaded(first, "file", [b"data"], "mds-2-1")
    assert outcome(await upload.complete()) == (200,)
    second = await beside(first)
    await first.collect_everything()
    assert outcome(await upload.complete()) == (404, "NoSuchUpload")
    await first.stop_gateway()
    await second.start_gateway([])
    assert await second.get("file") == b"data"
