"""Finding a cluster's nodes when there is no catalog to say where they are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fullrank.errors import SetupError
from fullrank_gateway.catalog.nodes import Node
from fullrank_gateway.settings import Tuning
from fullrank_node.client import NodeClient, within
from fullrank_node.errors import NodeError
from fullrank_node.session import Session
from fullrank_node.tasks import together
from fullrank_node.wire import Address, Info


@dataclass(frozen=True)
class Search:
    cluster: str
    # By address.
    found: dict[str, Info]
    # The known nodes that were not found, and why each address gave nothing.
    absent: list[Node]
    silent: list[str]


async def search_nodes(
    session: Session, urls: Sequence[str], known: Sequence[Node], tuning: Tuning
) -> Search:
    """Ask at `urls`, then for the other `known` nodes that have not left the cluster.

    Raises SetupError unless exactly one cluster answers.
    """
    if not (urls or known):
        raise SetupError("No node is known here. Name each with --node, or give a --backup.")
    found, silent = await _ask_all(session, urls, tuning)
    clusters = _clusters(found)
    answered = {info.node for info in found.values()}
    others = [node for node in known if node.id not in answered and not node.retired]
    more, problems = await _ask_all(session, {node.url for node in others} - set(urls), tuning)
    clusters = clusters or _clusters(more)
    silent += problems
    if len(clusters) != 1:
        cause = f" {silent[0]}" if silent else ""
        raise SetupError(
            f"The nodes belong to {len(clusters)} clusters. Name those of one alone."
            if clusters
            else f"No node that answers holds any data.{cause}"
        )
    foreign = {info.node for info in more.values() if info.cluster not in ("", *clusters)}
    found |= {url: info for url, info in more.items() if info.node not in answered | foreign}
    answered = {info.node for info in found.values()}
    absent = [node for node in others if node.id not in answered | foreign]
    return Search(clusters.pop(), found, absent, sorted(silent))


def _clusters(found: dict[str, Info]) -> set[str]:
    return {info.cluster for info in found.values()} - {""}


async def _ask_all(
    session: Session, urls: Iterable[str], tuning: Tuning
) -> tuple[dict[str, Info], list[str]]:
    found, silent = {}, []

    async def ask(address: Address) -> None:
        try:
            async with within(tuning.least_patience, address):
                found[address.url] = await NodeClient(session, address, "").info()
        except NodeError as error:
            silent.append(str(error))

    await together(ask(Address(url, "")) for url in dict.fromkeys(urls))
    return found, sorted(silent)
