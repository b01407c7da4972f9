"""What is stored and where: the schema, its migrations, and the queries.

Each query is a plain function of a connection, which a `Catalog` runs as a read or a write.
Start at `schema`. The queries are in `namespace`, `layout`, `journal`, `totals` and `upkeep`, and
`engine` runs them.
"""

from fullrank_gateway.catalog.engine.database import Catalog, open_catalog

__all__ = ["Catalog", "open_catalog"]
