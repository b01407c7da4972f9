"""Keeping every file whole: repair, scrub, drain, rebalance, recode, drills and garbage."""

from fullrank_gateway.healing.crew import Crew
from fullrank_gateway.healing.duty import Duty
from fullrank_gateway.healing.healer import Healer
from fullrank_gateway.healing.intake import Intake
from fullrank_gateway.healing.janitor import Janitor
from fullrank_gateway.healing.jobs import Jobs
from fullrank_gateway.healing.runner import Runner

__all__ = ["Crew", "Duty", "Healer", "Intake", "Janitor", "Jobs", "Runner"]
