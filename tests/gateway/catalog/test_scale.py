"""No query stops working, or turns quadratic, at some size."""

import re
from pathlib import Path

import pytest
from sqlalchemy import select

import fullrank_gateway
from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.layout import garbage, placed_extents

# More than a statement takes: 65,535 in PostgreSQL, and up to 250,000 in builds of SQLite.
TOO_MANY = 250_001


def test_no_query_uses_not_in():
    """PostgreSQL compares each row with a whole subquery, once that has outgrown work_mem."""
    negated = re.compile(r"\.not_?in_?\(|~[\w.]+\.in_\(")
    source = Path(fullrank_gateway.__file__).parent
    assert [path.name for path in source.rglob("*.py") if negated.search(path.read_text())] == []


@pytest.mark.slow
async def test_lists_of_any_length_are_taken(launch):
    cluster = await launch(2)
    await cluster.put("file", b"old")
    (old,) = await cluster.catalog.read(placed_extents.extents_after, "", 1)
    await cluster.put("file", b"new")
    ids = [f"{number:032x}" for number in range(TOO_MANY)]
    await cluster.catalog.write(garbage.extend_leases, [*ids, old.version], 1e12)
    query = select(schema.versions.c.collect_after).where(schema.versions.c.id == old.version)
    assert await cluster.catalog.read(lambda x: x.scalar(query)) == 1e12
    new = (await cluster.layout("file"))["extents"][0]["id"]
    assert list(await cluster.catalog.read(placed_extents.current_extents, [*ids, new])) == [new]
    await cluster.catalog.write(garbage.forget_pieces, "node", ids)
