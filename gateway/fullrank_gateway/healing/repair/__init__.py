"""Rebuilding pieces, from node to node.

Start at `worker`, through which jobs use the queue. A `survey` fills it, and every gateway's
`shifts` claim batches from it. `extent_repair` plans `orders` for a batch, and the `executor` has
the nodes carry the orders out.
"""
