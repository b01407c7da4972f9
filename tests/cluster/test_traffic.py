"""The repair traffic that jobs report, against what the kernel counted for the containers."""

from collections import Counter
from contextlib import contextmanager

import pytest

from tests.cluster.cluster import CODED, PLAIN, on, until
from tests.cluster.files import FAMILY_CODES, MIB, File
from tests.cluster.project import NODES

pytestmark = on(PLAIN, CODED)

_TOLERANCE = 0.10
_FIGURES = ("wire_bytes", "helper_bytes", "rebuilt_bytes")


def _counters(container):
    (interface,) = container.stats(stream=False, one_shot=True)["networks"].values()
    return Counter(sent=interface["tx_bytes"], received=interface["rx_bytes"])


def _reading(cluster, services):
    """Take both counts between jobs. Automatic ones count too, since they share the network."""
    jobs = cluster.jobs()
    assert all(job["state"] != "running" for job in jobs.values())
    counted = sum(cluster.project.together(_counters, services).values(), Counter())
    assert cluster.jobs() == jobs
    return counted, jobs


@contextmanager
def metered(cluster, services, label):
    """Yield the traffic of the block, which is filled in and checked when the block ends."""
    traffic = Counter()
    before, earlier = until(lambda: _reading(cluster, services))
    yield traffic
    after, jobs = until(lambda: _reading(cluster, services))
    traffic.update(after - before)
    for job in jobs.keys() - earlier.keys():
        traffic.update({name: jobs[job][name] for name in _FIGURES})
    print(label, cluster.shape, dict(traffic), f"{traffic['sent'] / traffic['wire_bytes']:.3f}")
    for direction in ("sent", "received"):
        assert traffic["wire_bytes"] == pytest.approx(traffic[direction], rel=_TOLERANCE), traffic


@pytest.mark.parametrize("code", FAMILY_CODES, ids=lambda code: code.name)
def test_the_repair_of_one_piece_moves_what_it_reports(cluster, code):
    file = File.made(code, "metered", 12 * MIB)
    cluster.put(file)

    with metered(cluster, NODES, code.name) as traffic:
        (extent,) = cluster.layout(file)["extents"]
        holder = cluster.project.container(cluster.holders(file)[0])
        removal = holder.exec_run(["sh", "-c", f"rm /data/pieces/*/{extent['id']}-000-*"])
        assert removal.exit_code == 0, removal.output
        repair = cluster.finish(cluster.call("POST", "/v1/repairs").json())

    assert traffic["rebuilt_bytes"] == pytest.approx(extent["piece_size"], rel=0.01), repair
    if cluster.shape == CODED:
        assert traffic["sent"] > traffic["helper_bytes"] * 16 / 14
    cluster.verify([file])
    cluster.delete(file)


def test_the_repair_of_a_whole_node_moves_what_it_reports(cluster):
    size = 48 * MIB // len(FAMILY_CODES)
    files = [File.made(code, "metered", size) for code in FAMILY_CODES]
    for file in files:
        cluster.put(file)
    (victim,) = cluster.busiest(1, files)

    with metered(cluster, [node for node in NODES if node != victim], "a node") as traffic:
        cluster.project.container(victim).kill()
        cluster.finish(cluster.call("POST", "/v1/repairs").json())

    assert traffic["wire_bytes"] > size
    cluster.verify(files)
    for file in files:
        cluster.delete(file)
    cluster.project.container(victim).start()
    cluster.settle()
