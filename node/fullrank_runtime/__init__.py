"""What every Fullrank server shares, with nothing of storage in it.

Start at `tasks` and `threads` for concurrency, `batching` for group commit, `listening` and `tls`
for ports, and `stopping` for a graceful stop.
"""
