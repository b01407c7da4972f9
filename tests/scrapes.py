"""Reading /metrics as Prometheus does: with no credential, and through its own parser."""

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import eventually


class Scrape:
    def __init__(self, text):
        self.text = text
        self.families = list(text_string_to_metric_families(text))
        self.samples = [sample for family in self.families for sample in family.samples]

    def matching(self, name, **labels):
        return [
            sample
            for sample in self.samples
            if sample.name == f"fullrank_{name}" and labels.items() <= sample.labels.items()
        ]

    def total(self, name, **labels):
        """Sum the series that have these labels. `name` is without "fullrank_"."""
        found = self.matching(name, **labels)
        assert found, f"there is no {name} with {labels}"
        return sum(sample.value for sample in found)

    def by(self, name, *keys, **labels):
        """Sum by the labels `keys`, and leave out what is 0."""
        sums = {}
        for sample in self.matching(name, **labels):
            key = tuple(map(sample.labels.get, keys)) if keys[1:] else sample.labels[keys[0]]
            sums[key] = sums.get(key, 0) + sample.value
        return {key: value for key, value in sums.items() if value}


async def scrape(server):
    """`server` is a harness or a node."""
    url = server.address.url if hasattr(server, "address") else server.url
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=30) as http:
        response = await http.get(f"{url}/metrics")
    assert response.status_code == 200, response.text
    assert response.headers["content-type"] == "text/plain; version=0.0.4; charset=utf-8"
    return Scrape(response.text)


async def scrape_when(server, condition):
    async def attempt():
        found = await scrape(server)
        return found if condition(found) else None

    return await eventually(attempt)


async def settled(server):
    """A request is counted a moment after its client has the answer."""
    kind = "node" if hasattr(server, "address") else "gateway"
    return await scrape_when(server, lambda found: not found.total(f"{kind}_requests_in_flight"))
