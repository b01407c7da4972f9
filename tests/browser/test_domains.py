"""The console of a cluster with several machines and zones."""

from playwright.sync_api import expect

from fullrank_cli.launcher import LocalCluster
from fullrank_cli.sandbox import STILL
from tests.blocking import BlockingClient
from tests.browser.support import button, card, go, link_to, store

ODD = "<b>m`1"


def test_the_overview_names_what_a_machine_would_take_and_a_drill_confirms_it(visit, tmp_path):
    sites = [(ODD, "east"), (ODD, "east"), ("m2", "west"), ("m3", "north")]
    with (
        LocalCluster(tmp_path, nodes=4, sites=sites, tuning=STILL) as cluster,
        BlockingClient.of(cluster) as client,
    ):
        store(client, "default", "safe", b"data", "mds-2-2")
        page = visit(link_to(cluster))
        sentence = page.get_by_role("heading", level=1)
        expect(sentence).to_contain_text("or of any one machine or zone")
        expect(page.get_by_role("heading", name=f"Machine {ODD}")).to_be_visible()

        store(client, "default", "wide", b"data", "mds-3-1")
        expect(sentence).to_contain_text("but not that of every machine or zone")
        problem = page.locator(".notice", has_text=f"The loss of machine '{ODD}' can take 1 file")
        expect(problem.locator("code")).to_have_text(["fullrank recode --at-risk"])
        risks = card(page, "What a loss would take")
        expect(risks.locator("summary")).to_have_text(
            [f"Machine {ODD}: 1 file", "Zone east: 1 file"]
        )
        risks.locator("summary").first.click()
        expect(risks.get_by_text("default/wide").first).to_be_visible()
        expect(risks.locator("code").first).to_have_text("fullrank recode --at-risk")

        go(page, "drills")
        page.get_by_text("Lose a machine").click()
        page.get_by_role("combobox", name="Machine").select_option(ODD)
        page.get_by_label("Pace").select_option("Full speed")
        button(page, "Start the drill").click()
        expect(page.get_by_role("status")).to_contain_text("Failed.1 file would be lost.")
        expect(sentence).to_have_text(f"Drill: machine {ODD} is lost")
        expect(page.get_by_role("img", name="left out")).to_have_count(2)
        page.close()
