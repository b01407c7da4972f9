"""The work that keeps every file whole. The package `jobs` decides when it runs.

Start at `repair`. A `scrub` finds damage, and a `sweep` compares the nodes with the catalog.
`drain`, `rebalance`, `regroup` and `recode` move pieces, and `drills` rehearse failures. Each of
them runs as a `job`, and counts what it does in a `report`.
"""
