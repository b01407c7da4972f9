"""A cluster of real processes on this machine. Start at `cluster`."""

from fullrank_cli.launcher.cluster import LocalCluster, LocalNode
from fullrank_cli.launcher.throwaway import throwaway

__all__ = ["LocalCluster", "LocalNode", "throwaway"]
