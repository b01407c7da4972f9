"""The usable free space is what fits, piece by piece, and no more."""

import random
import shutil
from collections import Counter

import pytest

from fullrank.codes import get_code
from fullrank.codes.topology import Site
from fullrank_gateway.status.free_space import Disk, Reserve, room_for
from tests.gateway.healing.support import take_down

GB = 10**9
NO_RESERVE = Reserve(0, 0)


def disks_of(**machines):
    """Each machine has disks with so many gigabytes free."""
    return [
        Disk(Site(name, ""), object(), size * GB) for name, own in machines.items() for size in own
    ]


def gigabytes(code, disks, kinds=(), reserve=NO_RESERVE):
    """Without the hundredth that is left for checksums."""
    return round(room_for(get_code(code), kinds, disks, reserve) / 0.99 / GB)


def test_even_disks_give_all_their_room_less_the_overhead():
    assert gigabytes("mds-4-2", disks_of(a=[100] * 9)) == 600
    assert gigabytes("mds-4-2", disks_of(a=[100] * 9), reserve=Reserve(10 * GB, 0)) == 540


def test_a_large_disk_takes_only_one_piece_of_each_extent():
    assert gigabytes("rep-2", disks_of(a=[1000, 30, 20])) == 50
    assert gigabytes("mds-2-1", disks_of(a=[1000, 1000, 20])) == 40
    assert gigabytes("mds-2-1", disks_of(a=[1000, 1000, 0])) == 0


def test_a_machine_takes_no_more_than_the_code_can_lose():
    disks = disks_of(a=[100] * 4, b=[100] * 4, c=[10] * 4)
    assert gigabytes("mds-4-2", disks) == 560
    assert gigabytes("mds-4-2", disks, ["machine"]) == 80


def test_an_lrc_may_have_a_whole_group_on_a_machine():
    disks = disks_of(a=[100] * 3, b=[100] * 3, c=[100] * 3)
    assert gigabytes("lrc-4-3-2", disks, ["machine"]) == 400


def test_nodes_on_one_file_system_share_its_room():
    disks = [Disk(Site(name, ""), "one", 90 * GB) for name in "aabbcc"]
    assert gigabytes("mds-4-2", disks, ["machine"]) == 60
    assert gigabytes("mds-4-2", disks, reserve=Reserve(30 * GB, 0)) == 40


def test_the_reserve_that_full_nodes_will_call_for_is_left_out():
    """Each of four nodes ends with 75 GB, and keeps a third of that free."""
    assert gigabytes("rep-2", disks_of(a=[100] * 4), reserve=Reserve(GB, 3)) == 150


def test_an_outage_leaves_room_for_as_long_as_uploads_are_taken():
    assert gigabytes("mds-4-2", disks_of(a=[100] * 5)) == 400
    assert gigabytes("mds-4-2", disks_of(a=[100] * 4)) == 0
    assert gigabytes("mds-4-2", disks_of(a=[100] * 2, b=[100] * 2), ["machine"]) == 400


def fill(code, disks, unit):
    """Store extents on the emptiest nodes that the zones and the reserve allow. Count them."""
    loads, stored = [disk.load for disk in disks], 0
    while True:
        kept, zones = max(loads) // (len(disks) - 1), Counter()
        room = [disk.free_bytes + disk.load - load for disk, load in zip(disks, loads, strict=True)]
        in_zone = Counter()
        for disk, free in zip(disks, room, strict=True):
            in_zone[disk.site.zone] += max(0, free - kept)
        order = sorted(range(len(disks)), key=lambda x: (-in_zone[disks[x].site.zone], -room[x]))
        for index in order:
            zone = disks[index].site.zone
            if room[index] - unit >= kept and zones[zone] < code.n - code.k:
                zones[zone] += 1
                loads[index] += unit
                if zones.total() == code.n:
                    break
        else:
            return stored
        stored += 1


@pytest.mark.parametrize("seed", range(8))
def test_what_is_promised_can_be_stored_and_little_more(seed):
    rng, code = random.Random(seed), get_code("mds-2-1")
    disks = [
        Disk(Site(f"{zone}{x}", zone), object(), rng.randint(50, 400) * GB, rng.randint(0, 99) * GB)
        for zone in "abcde"[: rng.randint(3, 5)]
        for x in range(rng.randint(1, 4))
    ]
    promised = room_for(code, ["machine", "zone"], disks, Reserve(0, len(disks) - 1))
    assert 0.8 <= promised / (fill(code, disks, GB) * code.k * GB) <= 1


async def test_a_cluster_on_one_disk_counts_it_once(launch, tmp_path):
    cluster = await launch([{"machine": name} for name in "abc"])
    cluster.retune(default_code="rep-3")
    for report in (await cluster.json("/v1/status"), await cluster.json("/v1/usage")):
        # Each node would take two sevenths of the disk, and call for a reserve of half that.
        share = report["usable_free_bytes"] / shutil.disk_usage(tmp_path).free
        assert 0.1 < share < 1 / 3
    for node in cluster.nodes:
        await take_down(cluster, node)
    assert (await cluster.json("/v1/status"))["usable_free_bytes"] == 0
