import pytest

from fullrank.errors import SetupError
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import open_session
from fullrank_node.protocol.access import Access, read_secrets
from fullrank_node.protocol.errors import NodeRefusedError
from fullrank_runtime.reloading import Reloadable
from tests.harness import MIB, SECRET, eventually, noise
from tests.node.support import CLUSTER, LARGE, SMALL, Extent

NEW = "the-cluster-secret-that-follows"


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("send", [Extent.put, Extent.stream])
async def test_a_node_that_refuses_one_secret_is_offered_the_next(node, send, size):
    extent = Extent(size)
    async with open_session(Access(f"{NEW}\n{SECRET}")) as session:
        node.api = NodeClient(session, node.address, CLUSTER)
        await send(extent, node)
        assert await extent.read(node) == extent.payloads[0]


async def test_a_node_joins_a_gateway_that_holds_only_its_second_secret(launch):
    cluster = await launch(1)
    node = await cluster.add_node(secret=f"{NEW} {SECRET}", gateways=(cluster.url,))
    await eventually(lambda: node.id in cluster.cluster.members)


async def test_a_refusal_for_another_reason_is_not_blamed_on_the_secret(node):
    await Extent(SMALL).put(node)
    for secrets, expected in {
        f"{SECRET} {NEW}": "another cluster",
        f"{NEW} {NEW}-too": "secret is wrong",
    }.items():
        async with open_session(Access(secrets)) as session:
            with pytest.raises(NodeRefusedError, match=expected):
                await NodeClient(session, node.address, "another").piece_names()


async def test_a_cluster_works_at_each_step_and_then_refuses_the_old_secret(
    launch, tmp_path, caplog
):
    async def change(path, text):
        caplog.clear()
        path.write_text(text)
        await eventually(lambda: f"Read {path} again" in caplog.text)
        await cluster.put("f", data := noise(3 * MIB, text), "rep-2")
        assert await cluster.get("f") == data

    caplog.set_level("INFO", "fullrank.reload")
    own, *others = paths = [tmp_path / name for name in "abc"]
    for path in paths:
        path.write_text(SECRET)
    cluster = await launch([{"secret_file": path} for path in others], gateway={"secret_file": own})
    for path in paths:
        await change(path, f"\ufeff{NEW}\r\n{SECRET}\r\n")
    for path in reversed(paths):
        await change(path, NEW)
    with pytest.raises(NodeRefusedError, match="secret is wrong"):
        await cluster.nodes[0].client()
    join = await cluster.http.post("/v1/nodes", headers={"Authorization": f"Bearer {SECRET}"})
    assert join.status_code == 401


def test_a_file_that_is_half_written_emptied_or_removed_changes_nothing(tmp_path, caplog):
    path = tmp_path / "secret"
    path.write_text(SECRET)
    kept = Reloadable([path], lambda: read_secrets(path), str)
    for length in (20, 25):
        path.write_text(NEW[:length])
        kept.look()
    for harm in (lambda: path.write_text(""), path.unlink):
        harm()
        for _ in range(4):
            kept.look()
    assert kept.value == (SECRET,)
    assert caplog.text.count("stays in use") == 2
    path.write_text(NEW)
    kept.look()
    kept.look()
    assert kept.value == (NEW,)


async def test_a_secret_appended_with_no_line_end_does_not_replace_the_old(start, tmp_path, caplog):
    (path := tmp_path / "secret").write_text(SECRET)
    node = await start(secret_file=path)
    path.write_text(f"{SECRET}{NEW}\n")
    await eventually(lambda: "have run together" in caplog.text)
    assert (await node.api.info()).node == node.id


def test_too_many_secrets_are_refused():
    with pytest.raises(SetupError, match="the most is 4"):
        Access(" ".join(f"{SECRET}{number}" for number in range(5)))
