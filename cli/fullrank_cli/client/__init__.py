"""A blocking client of the gateway's REST API.

It rests on the standard library, which loads quickly, sends a path exactly as it is given, and
neither decompresses a body, follows a redirect nor uses a proxy.
"""

from fullrank_cli.client.api import Client, Document
from fullrank_cli.client.discovery import find_cluster
from fullrank_cli.client.errors import BrokenTransferError, RefusedError, UnreachableError

__all__ = [
    "BrokenTransferError",
    "Client",
    "Document",
    "RefusedError",
    "UnreachableError",
    "find_cluster",
]
