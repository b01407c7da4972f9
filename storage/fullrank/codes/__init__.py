"""Constructions, their registry, and the planner for reads and repairs."""

from fullrank.codes.advice import resolve_code
from fullrank.codes.code import Code
from fullrank.codes.families.table import FAMILIES
from fullrank.codes.plans import Helper, ReadPlan, RepairPlan
from fullrank.codes.registry import best_fit, get_code, usual_codes

__all__ = [
    "FAMILIES",
    "Code",
    "Helper",
    "ReadPlan",
    "RepairPlan",
    "best_fit",
    "get_code",
    "resolve_code",
    "usual_codes",
]
