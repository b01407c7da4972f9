"""The rules and the dashboard, checked by promtool against what a real cluster shows."""

import asyncio
import json
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from fullrank_node.store.reserve import Reserve
from tests.gateway.healing.support import take_down
from tests.harness import running_cluster
from tests.machines.authority import Authority
from tests.monitored import exercise
from tests.scrapes import scrape, settled

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "prometheus" / "alerts.yml"
DASHBOARD = json.loads((DEPLOY / "grafana" / "fullrank.json").read_text(encoding="utf-8"))
QUERIES = [x["expr"] for panel in DASHBOARD["panels"] for x in panel.get("targets", ())]
MINUTES = 20


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Scrapes of a healthy cluster, and of its gateway once a file has lost one node, and two."""
    folder = tmp_path_factory.mktemp("cluster")
    authority = Authority(folder)

    async def observe(patcher):
        tls = authority.issue("all", days=(-1, 300))
        async with running_cluster(folder, 4, gateway=tls) as cluster:
            await exercise(cluster)
            holders = await cluster.holders("file")
            found = SimpleNamespace(gateway=await settled(cluster), losses=[])
            found.node = await scrape(holders[1])
            for node in holders[:2]:
                await take_down(cluster, node)
                found.losses.append(await scrape(cluster))
            return found

    with pytest.MonkeyPatch.context() as patcher:
        # However full this machine's disk is.
        patcher.setattr(Reserve, "space", lambda _: (5 << 40, 9 << 40))
        return asyncio.run(observe(patcher))


def series(found, role, *, only=lambda family: True, lift=0, **target):
    """Gauges stay as they were scraped, and counters gain that much each minute."""
    for family in filter(only, found.families):
        for sample in family.samples:
            labels = sample.labels | {"job": f"fullrank-{role}", "instance": role} | target
            pairs = ",".join(f"{name}={json.dumps(value)}" for name, value in labels.items())
            start = "" if family.type == "gauge" else "0+"
            values = f"{start}{sample.value + lift:f}x{MINUTES}"
            yield {"series": f"{sample.name}{{{pairs}}}", "values": values}


def whole(live, cluster, lift=0):
    up = f'up{{job="fullrank-gateway",cluster="{cluster}"}}'
    yield {"series": up, "values": f"1x{MINUTES}"}
    yield from series(live.gateway, "gateway", lift=lift, cluster=cluster)
    yield from series(live.node, "node", cluster=cluster)


def filled(query, cluster):
    return re.sub(r"\$__(rate_interval|range)", "5m", query).replace("$cluster", cluster)


def evaluate(folder, inputs, expected, rules=()):
    """`expected` has for each query the labels of its results, whose values must all be 1."""
    checks = [
        {
            "expr": query,
            "eval_time": f"{MINUTES}m",
            "exp_samples": [{"labels": labels, "value": 1} for labels in results],
        }
        for query, results in expected.items()
    ]
    test = {"interval": "1m", "input_series": list(inputs), "promql_expr_test": checks}
    path = folder / "test.yml"
    path.write_text(json.dumps({"rule_files": list(map(str, rules)), "tests": [test]}))
    promtool("test", "rules", path)


def test_the_sample_configuration_and_its_rules_are_valid():
    promtool("check", "config", RULES.with_name("prometheus.yml"))


def test_each_rule_has_a_unit_test_in_which_it_fires():
    tests = RULES.with_name("alerts_test.yml")
    promtool("test", "rules", tests)
    firing = re.findall(r"- alertname: (\w+)", tests.read_text())
    assert set(firing) == set(re.findall(r"alert: (\w+)", RULES.read_text()))


def test_what_gateways_and_nodes_show_follows_the_conventions(live):
    for found in (live.gateway, live.node):
        promtool("check", "metrics", text=found.text)


def test_the_rules_and_the_dashboard_name_only_metrics_and_labels_that_exist(live):
    variables = [each["query"] for each in DASHBOARD["templating"]["list"]]
    for text, samples in (
        (RULES.read_text(), live.gateway.samples),
        ("\n".join([*QUERIES, *variables]), live.gateway.samples + live.node.samples),
    ):
        selectors = re.findall(r"\b((?:fullrank|process)_\w+)(?:\{(.*?)\})?", text)
        assert len(selectors) > 30
        for name, matchers in selectors:
            own = [sample.labels for sample in samples if sample.name == name]
            assert own, name
            for label, operator, value in re.findall(r'(\w+)([=!~]+)"(.*?)"', matchers):
                if label not in ("cluster", "job"):
                    values = {labels[label] for labels in own}
                    assert "~" in operator or label == "status" or value in values, (name, value)


def test_every_query_of_the_dashboard_returns_data(live, tmp_path):
    expected = {f"count({filled(query, 'one')}) > bool 0": ["{}"] for query in QUERIES}
    evaluate(tmp_path, whole(live, "one"), expected)


def test_a_second_gateway_with_the_same_view_changes_nothing_on_the_dashboard(live, tmp_path):
    def is_view(family):
        return family.type == "gauge" and not family.name.endswith("in_flight")

    # Lifted, since a gauge of 0 would be the same if it were counted twice.
    second = series(live.gateway, "gateway", only=is_view, lift=1, cluster="two", instance="second")
    differences = {
        f"abs(({filled(query, 'one')}) - ignoring (cluster) ({filled(query, 'two')})) > 1e-9": []
        for query in QUERIES
    }
    evaluate(tmp_path, [*whole(live, "one", 1), *whole(live, "two", 1), *second], differences)


@pytest.mark.parametrize(
    ("losses", "alerts"),
    [(0, []), (1, ["NodeDown", "FilesAtRisk"]), (2, ["NodeDown", "FilesUnreadable"])],
)
def test_real_losses_fire_their_alerts_and_no_others(live, tmp_path, losses, alerts):
    found = [live.gateway, *live.losses][losses]
    # The scrub has found a bad piece in each case.
    firing = [f'{{alertname="Fullrank{name}"}}' for name in [*alerts, "BadPieces"]]
    query = 'group by (alertname) (ALERTS{alertstate="firing"})'
    evaluate(tmp_path, series(found, "gateway"), {query: firing}, [RULES])
