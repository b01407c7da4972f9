"""The servers' settings: one table, filled from flags, then variables, then a TOML file."""

from fullrank_cli.settings.sources import Given, resolve
from fullrank_cli.settings.table import GATEWAY, NODE, UP

__all__ = ["GATEWAY", "NODE", "UP", "Given", "resolve"]
