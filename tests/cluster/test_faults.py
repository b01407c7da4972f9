"""Nodes fail while clients write and read under every family."""

import os

from docker.models.containers import Container

from tests.cluster.cluster import CODED, PLAIN, on, until
from tests.cluster.files import CODES, STOCK, ZONE_PROOF_CODES
from tests.cluster.load import under_load
from tests.cluster.project import NODES, ZONES

on_both = on(PLAIN, CODED)
# Such a fault does little with links that the others do not, so CI's time is saved.
on_one = on_both if os.getenv("FULLRANK_SOAK") == "1" else on(PLAIN)


def wait_until_rebuilt_without(cluster, services):
    """Every code that the other nodes have room for regains all its redundancy, unasked."""
    codes = {code.name: code for code in CODES if code.n <= len(NODES) - len(services)}

    def rebuilt():
        for file in STOCK:
            if file.code in codes:
                assert cluster.layout(file)["survives"] == codes[file.code].survives(), file

    cluster.wait_until_down(services)
    until(rebuilt)


@on_both
def test_two_killed_nodes_are_rebuilt_and_return_at_other_addresses(cluster):
    project = cluster.project
    victims = sorted(cluster.busiest(2), key=project.address, reverse=True)
    address = project.address(victims[0])

    with under_load(cluster, nodes_down=2) as load:
        project.together(Container.kill, victims)
        load.go_on()
        wait_until_rebuilt_without(cluster, victims)
        # Docker hands out the lowest free address.
        for victim in victims:
            project.container(victim).start()
        assert project.address(victims[0]) != address
        cluster.settle()


@on_one
def test_reads_go_on_while_a_whole_zone_is_stopped(cluster):
    with under_load(cluster, nodes_down=3) as load:
        cluster.project.compose("stop", *ZONES["b"])
        cluster.wait_until_down(ZONES["b"])
        load.go_on()
        for code in ZONE_PROOF_CODES:
            files = [file for file in STOCK if file.code == code.name]
            assert {cluster.layout(file)["survives"] for file in files} == {0}
            cluster.verify(files)
        cluster.project.compose("start", *ZONES["b"])
        cluster.settle()


@on_one
def test_a_paused_node_fails_no_request(cluster):
    (victim,) = cluster.busiest(1)

    with under_load(cluster, nodes_down=1) as load:
        cluster.project.container(victim).pause()
        load.go_on()
        wait_until_rebuilt_without(cluster, [victim])
        cluster.project.container(victim).unpause()
        cluster.settle()


@on_one
def test_a_node_cut_off_the_network_fails_no_request_and_returns(cluster):
    (victim,) = cluster.busiest(1)
    network, container = cluster.project.network(), cluster.project.container(victim)

    with under_load(cluster, nodes_down=1) as load:
        network.disconnect(container)
        load.go_on()
        wait_until_rebuilt_without(cluster, [victim])
        network.connect(container, aliases=[victim])
        cluster.settle()

    started = cluster.project.container(victim).attrs["State"]["StartedAt"]
    assert started == container.attrs["State"]["StartedAt"]


@on_both
def test_a_replaced_volume_is_filled_again_unasked(cluster):
    project, (victim,) = cluster.project, cluster.busiest(1)
    old, earlier = cluster.nodes()[victim]["id"], cluster.jobs()

    def replaced():
        assert cluster.nodes()[victim]["id"] != old

    with under_load(cluster, nodes_down=1):
        project.compose("rm", "--stop", "--force", victim)
        project.engine.volumes.get(f"{project.name}_{victim}").remove()
        project.compose("up", "--detach", victim)
        until(replaced)
        cluster.settle()
        jobs = [job for name, job in cluster.jobs().items() if name not in earlier]

    assert jobs and all(job["automatic"] for job in jobs)
    survives = {code.name: code.survives() for code in CODES}
    for file in STOCK:
        assert cluster.layout(file)["survives"] == survives[file.code]
    # A code of nine pieces has no other node to go to.
    assert victim in cluster.holders(STOCK[-1])
