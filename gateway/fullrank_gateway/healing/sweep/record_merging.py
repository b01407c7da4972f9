"""Reading all the nodes' commit records for a rebuild, and choosing the latest of each subject."""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import suppress

from msgspec import DecodeError, structs

from fullrank_gateway.catalog.journal.records import PlacedRecord
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.changes import BUCKET_COPIES
from fullrank_gateway.catalog.namespace.entries import AccessKey, Entry, SealedKey, StoredKey
from fullrank_gateway.catalog.namespace.sealing import Keyring, seals_of
from fullrank_gateway.settings import Tuning
from fullrank_node.client.node_client import NodeClient, within
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Info, Record
from fullrank_runtime.tasks import together


def is_trusted(record: Record, source: Info, horizon: int) -> bool:
    """Up to the horizon, tombstones may be gone, and only a node that was cleaned is believed."""
    return record.number > horizon or source.clean >= horizon


class RecordMerger:
    def __init__(
        self,
        sources: Mapping[NodeClient, Info],
        absent: Collection[str],
        keyring: Keyring,
        tuning: Tuning,
    ) -> None:
        self._sources = sources
        self._absent = frozenset(absent)
        self._keyring = keyring
        self._tuning = tuning
        # Why each node that failed on the way did. What it had sent until then is used.
        self.failed: dict[str, str] = {}
        # The latest records of which no copy can be decoded. No older one takes their place.
        self.undecodable: list[PlacedRecord] = []

    async def pages(self, now: float) -> AsyncIterator[list[PlacedRecord]]:
        """Raises NewerFormatError."""
        sources = self._sources
        pages: dict[NodeClient, list[Record]] = {client: [] for client in sources}
        after, horizon = b"", max((info.horizon for info in sources.values()), default=0)

        async def refill(client: NodeClient) -> None:
            try:
                async with within(self._tuning.most_patience, client.address):
                    pages[client] = await client.records(after, bodies=True)
            except NodeError as error:
                self.failed[client.address.node] = str(error)

        await together(map(self._have_checked, sources))
        while True:
            await together(refill(client) for client, page in pages.items() if not page)
            pages = {client: page for client, page in pages.items() if page}
            if not pages:
                return
            # Up to here, every node has said all that it has.
            after = min(page[-1].subject for page in pages.values())
            by_subject: dict[bytes, dict[str, Record]] = defaultdict(dict)
            for client, page in pages.items():
                pages[client] = [record for record in page if record.subject > after]
                for record in page:
                    if record.subject <= after and is_trusted(record, sources[client], horizon):
                        copies = by_subject[record.subject]
                        # A node and an old copy of its disk may both have been named.
                        if copies.setdefault(client.address.node, record).number < record.number:
                            copies[client.address.node] = record
            latest = [await self._latest_of(copies, now) for copies in by_subject.values()]
            yield [placed for placed in latest if placed]

    async def _have_checked(self, client: NodeClient) -> None:
        """Have the node look for damage first, as a listing skips damaged records silently."""
        # A node of 0.1.0 cannot, and any other cause shows in the listing.
        with suppress(NodeError):
            async with within(self._tuning.most_patience, client.address):
                await client.check_database()

    async def _latest_of(self, copies: dict[str, Record], now: float) -> PlacedRecord | None:
        record = max(copies.values(), key=lambda each: each.number)
        holders = frozenset(node for node, each in copies.items() if each.number == record.number)
        outdated = self._absent.union(self.failed, copies) - holders
        # A file's code says how many copies it needs. How far anything else had spread is unknown.
        placed = PlacedRecord(record, BUCKET_COPIES, now, holders, outdated)
        if usable := await usable_record([copies[node] for node in holders], self._keyring):
            return structs.replace(placed, record=usable)
        self.undecodable.append(placed)
        return None


async def usable_record(copies: Iterable[Record], keyring: Keyring) -> Record | None:
    """Make one record of those with one number, or none if none can be decoded.

    The copies of an access key differ if some node missed a change of the cluster secret, or the
    upgrade from 0.1.0. The result has all their seals, and no secret in the clear.
    """
    decoded = {record: entry for record in set(copies) if (entry := _entry_in(record))}
    if not decoded:
        return None
    record = min(decoded, key=lambda each: each.body)
    if not (keys := [x for x in decoded.values() if isinstance(x, StoredKey)]):
        return record
    sealer, seals = await keyring.sealer(), {x.label: x for key in keys for x in seals_of(key)}
    opened: AccessKey | None = next(filter(None, map(sealer.open, keys)), None)
    if opened:
        key = sealer.seal(opened, seals.values())
    else:
        assert isinstance(keys[0], SealedKey), "a key in the clear always opens"
        key = structs.replace(keys[0], seals=tuple(seals.values()))
    return structs.replace(record, body=entries.encode(key))


def _entry_in(record: Record) -> Entry | None:
    try:
        entry = entries.decode(record.body)
    except (DecodeError, UnicodeDecodeError, IndexError):
        return None
    return entry if entries.subject_of(entry) == record.subject else None
