from collections import Counter
from types import SimpleNamespace

import pytest

from fullrank_gateway.cluster.probe_schedule import due, period
from fullrank_gateway.settings import Tuning
from fullrank_node.settings import NodeTuning


def member(url, uploads=(), disk_wait=0, host="", up=True):
    info = SimpleNamespace(disk_wait=disk_wait)
    node = SimpleNamespace(url=url, retired=False)
    return SimpleNamespace(node=node, host=host, up=up, uploads=uploads, info=info)


def probes(members, ticks):
    urls = {each.node.url for each in members}
    return Counter(url for tick in ticks for group in due(tick, urls, members) for url in group)


@pytest.mark.parametrize(("nodes", "intervals"), [(1, 1), (50, 1), (51, 2), (200, 4), (1_000, 4)])
def test_each_node_at_rest_is_probed_once_in_any_period(nodes, intervals):
    members = [member(f"url{number}") for number in range(nodes)]
    for first in range(5):
        counted = probes(members, range(first, first + intervals))
        assert (len(counted), set(counted.values())) == (nodes, {1})


def test_a_node_that_is_written_to_or_is_slow_is_probed_every_interval():
    members = [member(f"url{number}") for number in range(200)]
    members += [member("written", uploads=["upload"]), member("slow", disk_wait=2)]
    counted = probes(members, range(4))
    assert (counted["written"], counted["slow"], counted["url0"]) == (4, 4, 1)


def test_a_node_beside_one_that_is_down_is_probed_every_interval():
    members = [member(f"url{number}") for number in range(200)]
    members += [member("down", host="other", up=False), member("beside", host="other")]
    counted = probes(members, range(4))
    assert (counted["beside"], counted["down"], counted["url0"]) == (4, 1, 1)


def test_a_node_waits_longer_for_a_probe_than_the_longest_period():
    assert period(10**6) * Tuning().probe_interval < NodeTuning().join_interval / 2
