"""What is judged from the totals equals a judgement of each file and record, one by one."""

from collections import Counter, defaultdict
from functools import cache

import pytest

from fullrank.codes import get_code
from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import nodes, placed_extents
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.totals import folding
from fullrank_gateway.safety.domains import NodeGroup
from fullrank_gateway.safety.exposure import Risk, assess
from tests.gateway.catalog.churn import CODES, Churn
from tests.totals import assert_totals_right, rows_of, slots_of

SEEDS = [*range(2), *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 12))]


@cache
def margin_of(code, pieces):
    return code.survives(pieces)


@cache
def decodes(code, pieces):
    return code.can_decode(pieces)


class File:
    def __init__(self, connection, row, extents, gone):
        self.row, self.code = row, get_code(row.code)
        self.name = placed_extents.file_name(connection, row.id)
        self.slots = [slots_of(extent.nodes.split()) for extent in extents]
        self.sound = [
            {i: node for i, (node, state) in enumerate(x) if state == "ok" and node not in gone}
            for x in self.slots
        ]
        margins = (margin_of(self.code, tuple(each)) for each in self.sound)
        self.margin = min(margins, default=self.code.survives())
        self.lacking = sum(self.code.n - len(each) for each in self.sound)

    def needs(self, nodes):
        return any(not self._decodes(each.items(), nodes) for each in self.sound)

    def is_crowded_on(self, nodes):
        """Whether it would need them even with every piece rebuilt in its place."""
        return any(
            not self._decodes(((i, node) for i, (node, _) in enumerate(x)), nodes)
            for x in self.slots
        )

    def needed_nodes(self):
        for slots, sound in zip(self.slots, self.sound, strict=True):
            if self._decodes(sound.items(), ()):
                yield from (x for x in sound.values() if not self._decodes(sound.items(), {x}))
            else:
                yield from (node for node, state in slots if state in ("ok", "damaged"))

    def _decodes(self, pieces, without):
        return decodes(self.code, tuple(index for index, node in pieces if node not in without))


def domains_of(connection):
    groups = defaultdict(set)
    for row in rows_of(connection, schema.nodes):
        groups["machine", row.host].add(row.id)
        if row.zone:
            groups["zone", row.zone].add(row.id)
    return [NodeGroup(*key, frozenset(nodes)) for key, nodes in sorted(groups.items())]


def risk_of(files, held, domains):
    """Return what the loss of one or another of the domains takes. With none, what is lost now."""
    risk = Risk()
    for file in files:
        fatal = [x for x in domains if file.margin >= 0 and file.needs(x.nodes)]
        if fatal or (not domains and file.margin < 0):
            risk.files += not file.row.is_part
            risk.parts += file.row.is_part
            risk.names.append(file.name)
        if fatal:
            key = file.row.bucket, file.code
            risk.readable[key] += 1
            risk.readable_parts[key] += file.row.is_part
            risk.crowded[key] += any(file.is_crowded_on(x.nodes) for x in fatal)
    for name, holders in held:
        if any(holders and holders <= x.nodes for x in domains) if domains else not holders:
            risk.records += 1
            risk.names.append(name)
    return risk


def assert_same(found, expected, *, is_named=True):
    assert len(set(found.names)) == len(found.names) and set(found.names) <= set(expected.names)
    assert bool(found.names) == bool(expected.names) or not is_named
    found.names = expected.names
    assert found == expected


def assert_exposure_right(connection, gone):
    domains, by_version = domains_of(connection), defaultdict(list)
    found = assess(connection, gone, domains)
    for extent in rows_of(connection, schema.extents):
        by_version[extent.version].append(extent)
    current = [row for row in rows_of(connection, schema.versions) if row.collect_after is None]
    stored = [File(connection, row, by_version[row.id], gone) for row in current]
    files = [each for each in stored if not each.row.is_part]
    placed = [
        x for x in records.page(connection, b"", 1000) if x.outdated or not x.record.is_deletion
    ]
    held = [(entries.describe(entries.decode(x.record.body)), x.holders - gone) for x in placed]

    assert (found.files, found.bytes) == (len(files), sum(each.row.size for each in files))
    assert found.whole == Counter(each.margin for each in files if not each.lacking)
    assert found.degraded == Counter(each.margin for each in files if each.lacking)
    assert found.degraded_pieces == sum(each.lacking for each in files)
    assert found.degraded_parts == sum(bool(x.lacking and x.row.is_part) for x in stored)
    assert found.unlocated_records == sum(not each.holders for each in placed)
    margins = [x.code.survives() if x.row.is_part else x.margin for x in stored if x.slots]
    margins += [len(holders) - 1 for _, holders in held if files]
    assert found.survives == min(margins, default=None)
    needed = {node for each in stored for node in each.needed_nodes()}
    for each in placed:
        if len(counted := each.holders - gone) <= 1:
            needed |= counted or each.holders
    assert found.needed == needed
    assert_same(found.unreachable, risk_of(stored, held, []))
    for kind, risk in found.risks_by_kind.items():
        of_kind = [domain for domain in domains if domain.kind == kind]
        if of_kind[1:]:
            assert_same(risk, risk_of(stored, held, of_kind), is_named=False)
            for domain in of_kind:
                assert_same(found.risks[domain], risk_of(stored, held, [domain]))
        else:
            sole = found.risks[of_kind[0]]
            assert sole.files == sum(each.margin >= 0 for each in files)
            assert sole.records == sum(bool(holders) for _, holders in held)


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_exposure_is_that_of_each_file_and_record(tmp_path, catalog_url, seed):
    # With no redundancy anywhere, the least margin would always be the same.
    churn = Churn(seed, CODES[3:] if seed % 2 else CODES)
    async with open_catalog(catalog_url or tmp_path / "catalog.db") as catalog:
        await catalog.write(churn.found)
        for _ in range(8):
            await catalog.write(lambda x: [churn.step(x) for _ in range(10)])
            for count in (0, churn.rng.randint(1, 3)):
                gone = frozenset(churn.rng.sample(churn.nodes, count))
                await catalog.read(assert_exposure_right, gone)


async def test_a_node_that_was_forgotten_holds_no_record(tmp_path, catalog_url):
    churn = Churn(4)
    async with open_catalog(catalog_url or tmp_path / "catalog.db") as catalog:
        await catalog.write(churn.found)
        await catalog.write(folding.fold_all)
        (head,) = await catalog.read(records.heads_after, b"", 9)
        last, *others = head.holders
        for node in others:
            await catalog.write(nodes.assign, node, nodes.Role.LOST)
            await catalog.write(nodes.forget, node)
        assert (await catalog.read(assess, ())).needed == {last}
        await catalog.read(assert_totals_right)
