"""A catalog in PostgreSQL, which gateways share and which may go away. Start at `backend`."""

from fullrank_gateway.catalog.engine.postgresql.backend import PostgreSQL

__all__ = ["PostgreSQL"]
