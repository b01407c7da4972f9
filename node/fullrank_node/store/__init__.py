"""A node's data directory: its `identity`, its `pieces` and its commit `records`.

Start at `store`, which opens them. Small pieces and all records share one SQLite `database`.
`digests` sums up what the node holds, and `health` watches the disk.
"""

from fullrank_node.store.store import Store, open_store

__all__ = ["Store", "open_store"]
