"""The client of the gateway's REST API. `api` has the routes, and `session` carries them out.

Those two load aiohttp, which is slow to import, so only a command that connects imports them.
"""

from typing import Any

from fullrank_cli.client.errors import BrokenTransferError, RefusedError, UnreachableError

# As the gateway sent it, so that --json also passes on fields that are newer than this client.
Document = dict[str, Any]

__all__ = ["BrokenTransferError", "Document", "RefusedError", "UnreachableError"]
