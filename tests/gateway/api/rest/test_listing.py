import asyncio
import random

import pytest

from fullrank_gateway.objects import limits
from tests.gateway.api.rest.support import SHARED_LOOP, exchange, head, problem

pytestmark = SHARED_LOOP


async def fill(cluster, bucket, keys):
    await asyncio.gather(*(cluster.put(key, b"", bucket=bucket) for key in keys))


async def pages(cluster, bucket, after="", **query):
    found = []
    while after is not None:
        page = await cluster.json(f"/v1/files/{bucket}", after=after, **query)
        found.append(([file["key"] for file in page["files"]], page["prefixes"]))
        after = page["next"]
    return found


def model(keys, prefix, delimiter, after, limit):
    """Roll every key up, sort, drop what is not above `after`, and cut the rest into pages."""
    is_prefix = {}
    for key in keys:
        if key.startswith(prefix):
            rest = key[len(prefix) :]
            start, found, _ = rest.partition(delimiter) if delimiter else (rest, "", "")
            is_prefix[prefix + start + found] = bool(found)
    names = sorted((name for name in is_prefix if name.encode() > after.encode()), key=str.encode)
    cut = [names[start : start + limit] for start in range(0, len(names) or 1, limit)]
    return [
        ([name for name in page if not is_prefix[name]], [name for name in page if is_prefix[name]])
        for page in cut
    ]


async def test_pages_of_one_give_each_entry_once_in_byte_order(cluster, bucket):
    await fill(cluster, bucket, ["a/1", "a.b/1", "a0", "a-b"])
    expected = [(["a-b"], []), ([], ["a.b/"]), ([], ["a/"]), (["a0"], [])]
    assert await pages(cluster, bucket, delimiter="/", limit=1) == expected


async def test_listing_agrees_with_a_naive_model(cluster, bucket):
    chance = random.Random(7)

    def word(shortest, longest):
        # The last two sort the other way round in UTF-16.
        letters = chance.choices("aaa///b%\0é\uffff\U0010ffff", k=chance.randint(shortest, longest))
        return "".join(letters)

    keys = {word(1, 5) for _ in range(70)}
    await fill(cluster, bucket, keys)
    for _ in range(80):
        query = {
            "prefix": word(0, 1),
            "delimiter": chance.choice(["", "/", "/", "aa", "a/", "//", word(1, 3)]),
            "after": chance.choice(["", word(1, 4), chance.choice(sorted(keys))]),
            "limit": chance.choice([2, 5, 11, 1000]),
        }
        assert await pages(cluster, bucket, **query) == model(keys, **query), query


async def test_a_limit_above_the_largest_page_gives_the_largest_page(cluster, bucket, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PAGE", 2)
    await fill(cluster, bucket, "abc")
    assert await pages(cluster, bucket, limit=10**30) == [(["a", "b"], []), (["c"], [])]


async def test_an_empty_parameter_has_its_default(cluster, bucket):
    await fill(cluster, bucket, ["a/1", "b"])
    page = await cluster.json(f"/v1/files/{bucket}?prefix=&delimiter=&after=&limit=")
    assert [file["key"] for file in page["files"]] == ["a/1", "b"]


@pytest.mark.parametrize("url", ["/v1/files/default?prefix=ré", "http://[host/v1/files/default"])
async def test_a_url_that_is_not_escaped_is_refused_with_the_remedy(cluster, url):
    response = await exchange(cluster, head("GET", url))
    assert "Percent-encode" in problem(response, 400)


@pytest.mark.parametrize(
    ("target", "status", "cause"),
    [
        ("default?limit=0", 400, "limit"),
        ("default?limit=many", 400, "limit"),
        ("default?prefx=a", 400, "prefx"),
        ("default?after=%FF", 400, "UTF-8"),
        ("%FF", 400, "bucket name"),
        ("absent", 404, "no bucket"),
    ],
)
async def test_a_bad_listing_names_its_fault(cluster, target, status, cause):
    assert cause in problem(await cluster.http.get(f"/v1/files/{target}"), status)
