"""Kept totals, which answer questions about all files without reading them. Start at `deltas`."""
