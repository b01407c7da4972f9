from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import cancel, jobs, node_entry, run, start


async def test_running_jobs_are_listed_first_and_a_cancelled_one_keeps_its_report(launch):
    cluster = await launch(1)
    await cluster.put("file", b"data", "rep-1")
    await cluster.nodes[0].set_faults(stall=["verify"])
    scrub = await start(cluster, "scrubs")
    repair = await run(cluster, "repairs")
    assert [(job["id"], job["state"]) for job in await jobs(cluster)] == [
        (scrub, "running"),
        (repair["id"], "done"),
    ]
    assert len((await cluster.json("/v1/jobs", limit=1))["jobs"]) == 1
    cancelled = await cancel(cluster, scrub)
    assert (cancelled["state"], cancelled["error"]) == ("cancelled", None)
    await cluster.start_gateway()
    assert await cancel(cluster, scrub) == cancelled
    assert await cancel(cluster, repair["id"]) == repair
    assert {job["id"] for job in await jobs(cluster)} == {scrub, repair["id"]}
    assert "no job" in problem(await cluster.http.delete("/v1/jobs/nothing"), 404)


async def test_a_job_that_is_one_too_many_is_refused_before_it_changes_anything(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-1")
    for node in cluster.nodes:
        await node.set_faults(stall=["verify"])
    for _ in range(16):
        await start(cluster, "scrubs")
    node = cluster.nodes[0]
    for target in (
        f"repairs?node={node.id}",
        f"drains?node={node.id}",
        "recode/default?code=rep-2",
    ):
        assert "under way" in problem(await cluster.http.post(f"/v1/{target}"), 409)
    assert (await node_entry(cluster, node))["state"] == "up"
    assert (await cluster.json("/v1/buckets"))["buckets"][0]["code"] is None


async def test_maintenance_refuses_a_bad_time_or_node(launch):
    cluster = await launch(1)
    for query, status in [
        *((f"seconds={text}", 400) for text in ("0", "-1", "nan", "inf", "1e9", "soon")),
        ("node=abc", 400),
        ("node=", 404),
        ("node=nowhere:1", 404),
        ("nod=x", 400),
    ]:
        problem(await cluster.http.put(f"/v1/maintenance?{query}"), status)
    assert (await node_entry(cluster, cluster.nodes[0]))["maintenance_until"] is None
