"""docs/reference/metrics.md against what servers really show."""

import re
from pathlib import Path

import pytest

from tests.machines.authority import Authority
from tests.monitored import exercise
from tests.scrapes import scrape

pytestmark = pytest.mark.sqlite

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "reference/metrics.md").read_text(encoding="utf-8")


def listed(*titles):
    """Return each metric of these sections with its labels."""
    sections = [x for x in PAGE.split("\n## ") if x.startswith(titles)]
    rows = re.findall(r"^\| (`fullrank_.*?) \|(.*?)\|", "".join(sections), re.MULTILINE)
    return sorted(
        (name, sorted(re.findall(r"`(\w+)`", labels)))
        for names, labels in rows
        for name in re.findall(r"`(\w+)`", names)
    )


def shown(found):
    return sorted(
        (
            family.samples[0].name if family.type == "counter" else family.name,
            sorted(family.samples[0].labels.keys() - {"le"}),
        )
        for family in found.families
        if not family.name.startswith("process_")
    )


async def test_it_lists_each_metric_once_with_its_labels(launch, tmp_path):
    cluster = await launch(4, gateway=Authority(tmp_path).issue("gateway"))
    await exercise(cluster)
    assert shown(await scrape(cluster)) == listed("From the leading", "From every", "From both")
    assert shown(await scrape(cluster.nodes[0])) == listed("From a node", "From both")


def test_it_says_what_to_do_about_each_alert_and_which_are_critical():
    rules = (ROOT / "deploy" / "prometheus" / "alerts.yml").read_text(encoding="utf-8")
    alerts = re.findall(r"alert: Fullrank(\w+).*?severity: (\w+)", rules, re.DOTALL)
    named = re.findall(r"(\*\*)?`([A-Z]\w+)`", PAGE.split("\n## ")[1].partition("|")[2])
    assert sorted((x, "critical" if bold else "warning") for bold, x in named) == sorted(alerts)
