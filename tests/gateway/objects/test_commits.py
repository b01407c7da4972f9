import asyncio

import pytest

from fullrank_gateway.catalog import entries
from fullrank_gateway.catalog.entries import File, FileDeleted
from fullrank_gateway.cluster import Member
from fullrank_gateway.objects import Committer
from fullrank_node.errors import NodeError
from tests.harness import eventually, path_of


def copies(cluster, key):
    """Return what each node that has a record of the file says."""
    subject = entries.subject_of(FileDeleted("default", key))
    query = "SELECT body FROM records WHERE subject = ?"
    return [entries.decode(body) for node in cluster.nodes for body in node.query(query, subject)]


@pytest.mark.parametrize(("code", "count"), [("rep-1", 1), ("mds-4-2", 3), ("lrc-4-2-2", 4)])
async def test_an_acknowledged_file_has_a_record_that_survives_as_much_as_its_data(
    launch, code, count
):
    cluster = await launch(8)
    await cluster.put("file", b"data", code, headers={"X-Fullrank-Meta-Owner": "operations"})
    found = copies(cluster, "file")
    assert len(found) == count
    assert all(each.version.metadata == {"owner": "operations"} for each in found)


async def test_a_later_change_replaces_every_copy_of_a_more_widely_kept_record(launch):
    cluster = await launch(6)
    await cluster.put("file", b"wide", "rep-5")
    await cluster.put("file", b"narrow", "rep-1")
    assert [each.version.code for each in copies(cluster, "file")] == ["rep-1"] * 5
    await cluster.http.delete(path_of("file"))
    assert copies(cluster, "file") == [FileDeleted("default", "file")] * 5


async def test_a_record_goes_to_other_nodes_when_some_refuse_it(launch):
    cluster = await launch(6)
    for node in cluster.nodes[:3]:
        await node.set_faults(fail=["put-records"])
    for key in "abcd":
        await cluster.put(key, b"data", "mds-4-2")
        assert len(copies(cluster, key)) == 3


@pytest.mark.parametrize("change", ["overwrite", "create", "delete", "make bucket", "drop bucket"])
async def test_a_change_that_too_few_nodes_record_is_refused_and_undone(launch, change):
    cluster = await launch(3)
    await cluster.put("file", b"old", "mds-2-1")
    await cluster.http.put("/v1/buckets/empty?code=rep-2")

    async def state():
        return await cluster.json("/v1/files/default"), await cluster.json("/v1/buckets")

    before, pieces = await state(), cluster.pieces()
    for node in cluster.nodes[1:]:
        await node.set_faults(fail=["put-records"])
    method, path = {
        "overwrite": ("PUT", path_of("file")),
        "create": ("PUT", path_of("new")),
        "delete": ("DELETE", path_of("file")),
        "make bucket": ("PUT", "/v1/buckets/new"),
        "drop bucket": ("DELETE", "/v1/buckets/empty"),
    }[change]
    response = await cluster.http.request(method, path, content=b"new")
    assert response.status_code == 503
    assert "record" in response.json()["detail"]
    await cluster.nodes[1].set_faults()
    await cluster.services.janitor.sweep()
    await cluster.collect_everything()
    assert await state() == before
    assert cluster.pieces() == pieces
    assert await cluster.get("file") == b"old"
    assert all(
        isinstance(each, File) and each.version.size == 3 for each in copies(cluster, "file")
    )


async def test_a_delete_needs_two_nodes(launch):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    for node in cluster.nodes[1:]:
        await node.stop()
    for _ in range(2):
        assert (await cluster.http.delete(path_of("file"))).status_code == 503
        assert await cluster.get("file") == b"old"
    await cluster.nodes[1].start()
    assert (await cluster.http.delete(path_of("file"))).status_code == 204


@pytest.mark.parametrize("first", ["PUT", "DELETE"])
async def test_refused_changes_that_overlap_leave_the_acknowledged_value(
    launch, monkeypatch, first
):
    cluster = await launch(3)
    await cluster.put("file", b"old", "rep-3")
    begun, commit = [], Committer.commit

    async def spy(self, proposal, *rest):
        begun.append(proposal)
        return await commit(self, proposal, *rest)

    monkeypatch.setattr(Committer, "commit", spy)
    for node in cluster.nodes:
        await node.set_faults(stall=["put-records"])
    requests = []
    for method in (first, "PUT"):
        request = cluster.http.request(method, path_of("file"), content=b"new")
        requests.append(asyncio.create_task(request))
        await eventually(lambda: len(begun) == len(requests))
    for node in cluster.nodes:
        await node.set_faults(fail=["put-records"])
    assert [each.status_code for each in await asyncio.gather(*requests)] == [503, 503]
    assert await cluster.get("file") == b"old"


async def test_a_refused_delete_is_undone_though_a_sweep_has_dropped_its_tombstone(
    launch, monkeypatch
):
    cluster = await launch(2)
    await cluster.put("file", b"old")

    async def refuse(self, record):
        await cluster.services.janitor.sweep()
        held.append(len(copies(cluster, "file")))
        raise NodeError("It failed.", self.id)

    held = []
    monkeypatch.setattr(Member, "put_record", refuse)
    assert (await cluster.http.delete(path_of("file"))).status_code == 503
    assert held[0] == 0
    assert await cluster.get("file") == b"old"
