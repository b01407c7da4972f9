"""Which copies of a commit record a rebuilt catalog may believe, and what it makes of them."""

from collections.abc import Iterable

from msgspec import DecodeError, structs

from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import AccessKey, Entry, SealedKey, StoredKey
from fullrank_gateway.catalog.namespace.sealing import Keyring, seals_of
from fullrank_node.protocol.wire import Info, Record


def is_trusted(record: Record, source: Info, horizon: int) -> bool:
    """Up to the horizon, tombstones may be gone, and only a node that was cleaned is believed."""
    return record.number > horizon or source.clean >= horizon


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
