"""Which nodes get an extent's `pieces`, and which its commit `records`. Start at `plan`."""
