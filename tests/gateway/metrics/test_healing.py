"""Files, nodes and repairs in the metrics, held against the disks and the jobs' reports."""

import shutil
import time

import pytest

from fullrank_gateway.cluster import counters
from fullrank_node.store.reserve import RESERVE_BYTES
from tests.gateway.healing.support import join, put_files, run, start, status, take_down
from tests.gateway.healing.test_drain import drained
from tests.gateway.test_own_codes import PAIR, add
from tests.harness import KIB, MIB, eventually, noise
from tests.machines.authority import Authority
from tests.parts import uploaded
from tests.scrapes import scrape

pytestmark = pytest.mark.slow

DAY = 86_400


async def test_files_move_between_margins_as_nodes_fail_and_pieces_are_rebuilt(launch):
    cluster = await launch(4)
    await put_files(cluster, 3, KIB, "mds-2-2")
    await put_files(cluster, 2, KIB, "mds-3-1", "thin")
    await uploaded(cluster, "unfinished", [b"part"], "mds-2-2")

    async def files():
        return (await scrape(cluster)).by("files", "margin", "state")

    assert await files() == {("2", "whole"): 3, ("1", "whole"): 2}
    await take_down(cluster, cluster.nodes[0])
    assert await files() == {("1", "degraded"): 3, ("0", "degraded"): 2}
    await take_down(cluster, cluster.nodes[1])
    assert await files() == {("0", "degraded"): 3, ("-1", "degraded"): 2}
    found = await scrape(cluster)
    assert (found.total("file_bytes"), found.total("degraded_pieces")) == (5 * KIB, 10)
    assert found.total("least_margin") == -1
    assert found.by("node_up", "node") == {node.id: 1 for node in cluster.nodes[2:]}
    assert len(found.matching("node_up")) == 4

    await cluster.finished(await cluster.start_repair())
    assert (await scrape(cluster)).total("queued_repairs") == 6
    for _ in range(2):
        await join(cluster)
    await cluster.finished(await cluster.start_repair(cluster.nodes[0]))
    assert await files() == {("2", "whole"): 3, ("-1", "degraded"): 2}
    found = await scrape(cluster)
    assert found.total("queued_repairs") == (await status(cluster))["queued_repairs"] == 2
    # A node that was given up is not down, or its alert would never end.
    assert not found.matching("node_up", node=cluster.nodes[0].id)


async def test_wide_margins_share_a_label(launch):
    cluster = await launch(10)
    for copies in (8, 9, 10):
        await cluster.put(f"{copies}", b"data", f"rep-{copies}")
    assert (await scrape(cluster)).by("files", "margin") == {"7": 1, "8": 2}


async def test_repair_traffic_is_counted_by_code_and_apart_from_drills_and_moves(launch):
    cluster = await launch(4)
    size = 2 * MIB + 4 * KIB
    for code in ("mds-2-2", "msr-2-2"):
        await cluster.put(f"{code}/large", noise(2 * MIB), code)
        await cluster.put(f"{code}/small", noise(4 * KIB), code)
    # Prometheus would miss an increase from a series that it has not seen.
    assert (await scrape(cluster)).total("repair_helper_bytes_total", code="msr-2-2") == 0
    for _ in range(2):
        await join(cluster)
    victim, leaving = cluster.nodes[:2]
    reports = {"drill": await run(cluster, "drills", node=victim.id)}
    await take_down(cluster, victim)
    reports["rebuild"] = await cluster.repair(victim)
    reports["move"] = await drained(cluster, await start(cluster, "drains", node=leaving.id))
    found = await scrape(cluster)
    for purpose, report in reports.items():

        def by_code(name, purpose=purpose):
            return found.by(f"repair_{name}_total", "code", purpose=purpose)

        mds, msr = (1, 1) if purpose == "move" else (2, 1.5)
        assert by_code("pieces") == {"mds-2-2": 2, "msr-2-2": 2}
        assert by_code("piece_bytes") == {"mds-2-2": size / 2, "msr-2-2": size / 2}
        assert by_code("helper_bytes") == {"mds-2-2": mds * size / 2, "msr-2-2": msr * size / 2}
        assert sum(by_code("wire_bytes").values()) == report["wire_bytes"] > report["helper_bytes"]


async def test_codes_past_the_limit_share_a_label_and_none_of_their_traffic_is_lost(
    launch, monkeypatch
):
    monkeypatch.setattr(counters, "MAX_CODES", 2)
    cluster = await launch(3)
    for number in range(1, 6):
        await add(cluster, f"c{number}", PAIR)
        await cluster.put(f"{number}", noise(number * 4 * KIB), f"own-c{number}")
        node, name = await cluster.piece(f"{number}", 0)
        node.remove(name)
    await scrape(cluster)
    report = await cluster.repair()
    found = await scrape(cluster)
    assert found.by("repair_pieces_total", "code") == {"own-c5": 1, "own-c4": 1, "other": 3}
    assert found.total("repair_helper_bytes_total") == report["helper_bytes"]
    assert len({x.labels["code"] for x in found.samples if "code" in x.labels}) == 3


async def test_each_bad_piece_counts_once_for_its_node_and_for_what_found_it(launch):
    cluster = await launch(3)
    await put_files(cluster, 4, MIB, "mds-2-1")
    assert not (await scrape(cluster)).matching("scrub_age_seconds")
    (read, swept, flipped, removed) = [await cluster.piece(f"file{x}", 0) for x in range(4)]
    read[0].flip(read[1])
    for _ in range(2):
        await cluster.get("file0")
    swept[0].remove(swept[1])
    await cluster.services.sweeper.sweep()
    flipped[0].flip(flipped[1])
    removed[0].remove(removed[1])
    report = await run(cluster, "scrubs")
    found = await scrape(cluster)
    assert found.by("bad_pieces_total", "node", "state", "found_by") == {
        (read[0].id, "damaged", "read"): 1,
        (swept[0].id, "missing", "sweep"): 1,
        (flipped[0].id, "damaged", "scrub"): 1,
        (removed[0].id, "missing", "scrub"): 1,
    }
    assert found.total("scrubbed_bytes_total") == report["checked_bytes"] == 6 * MIB
    assert 0 <= found.total("scrub_age_seconds") < found.total("scrub_interval_seconds")


async def test_jobs_show_while_they_run_and_when_they_fail(launch):
    cluster = await launch(2)
    await cluster.put("file", b"data", "rep-1")
    (holder,) = await cluster.holders("file")
    await holder.set_faults(stall=["verify"])
    job = await start(cluster, "scrubs")
    assert (await scrape(cluster)).by("running_jobs", "kind") == {"scrub": 1}
    await holder.set_faults(fail=["put"])
    await cluster.finished(job)
    await cluster.finished(await start(cluster, "recode/default/file", code="rep-2"))
    found = await scrape(cluster)
    assert found.by("running_jobs", "kind") == {}
    assert found.by("failed_jobs_total", "kind") == {"recode": 1}


async def test_disk_space_is_the_same_from_the_node_and_from_the_gateway(launch, monkeypatch):
    usage = shutil.disk_usage("/")._replace(total=9 << 30, free=(5 << 30) + RESERVE_BYTES)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    cluster = await launch(3)
    await cluster.put("file", noise(MIB), "rep-2")
    node, found = cluster.nodes[0], await scrape(cluster)
    own = await scrape(node)
    for name, size in (("free_bytes", 5 << 30), ("size_bytes", 9 << 30)):
        assert found.total(f"node_{name}", node=node.id) == own.total(f"disk_{name}") == size
    holders = await cluster.holders("file")
    assert found.by("node_stored_bytes", "node") == {each.id: MIB for each in holders}
    assert own.total("disk_failing") == 0
    shutil.rmtree(node.directory)
    own = await scrape(node)
    assert (own.total("disk_failing"), own.matching("disk_free_bytes")) == (1, [])


async def test_maintenance_a_failing_disk_and_an_unmet_node_show(launch, quick_probes):
    cluster = await launch(2)
    held, failing, unmet = *cluster.nodes, await cluster.add_node()
    await unmet.stop()
    await cluster.start_gateway(cluster.nodes)
    await cluster.http.put("/v1/maintenance", params={"node": held.id})
    (failing.directory / "loop").symlink_to("probe")
    (failing.directory / "loop").replace(failing.directory / "probe")

    async def is_noticed():
        await cluster.cluster.refresh()
        return (await scrape(cluster)).by("node_failing", "node") == {failing.id: 1}

    await eventually(is_noticed)
    found = await scrape(cluster)
    assert found.by("node_maintenance", "node") == {held.id: 1}
    assert (found.total("unmet_nodes"), (await scrape(failing)).total("disk_failing")) == (1, 1)


async def test_the_gateway_shows_its_own_certificate_and_each_nodes(launch, tmp_path):
    authority = Authority(tmp_path)
    node = authority.issue("node", days=(-10, 3))
    cluster = await launch([node, {}], gateway=authority.issue("gateway", days=(-1, 90)))
    found, node = await scrape(cluster), cluster.nodes[0].id
    ends = found.by("certificate_expiry_timestamp_seconds", "node")
    days = {name: round((end - time.time()) / DAY) for name, end in ends.items()}
    assert days == {"gateway": 90, node: 3}
    lives = found.by("certificate_lifetime_seconds", "node")
    assert {name: round(life / DAY) for name, life in lives.items()} == {"gateway": 91, node: 13}
