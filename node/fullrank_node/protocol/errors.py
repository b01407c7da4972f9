"""Failures of a node, split by what the caller can do next."""

from fullrank.errors import FullrankError
from fullrank_node.protocol.wire import Failure

# How a node of any release begins its answer to a request that it does not understand.
NOT_VALID = "The request is not valid"


class NodeError(FullrankError):
    """The node with id `node` could not do this. Use another node."""

    kind = "failed"

    def __init__(self, message: str, node: str = "") -> None:
        super().__init__(message)
        self.node = node


class NodeDownError(NodeError):
    """The node gave no answer. Use another until it does."""

    kind = "down"


class NodeRefusedError(NodeError):
    """The secret, the cluster, the identity or the wire version is wrong. Fix the setup."""

    kind = "refused"


class DeposedError(NodeError):
    """The node obeys a catalog of a higher epoch. Acknowledge nothing more."""

    kind = "deposed"


class NodeFullError(NodeError):
    """The node has no room for pieces, and still reads and deletes them."""

    kind = "full"


class PieceMissingError(NodeError):
    """The node does not have the piece. Rebuild it."""

    kind = "missing"


class PieceDamagedError(NodeError):
    """The node's piece fails a checksum. Rebuild it."""

    kind = "damaged"


class GarbledError(NodeError):
    """What the node sends keeps arriving with more damage than can be corrected. Go round it."""

    kind = "garbled"


_BY_KIND = {error.kind: error for error in NodeError.__subclasses__()}


def error_of(failure: Failure) -> NodeError:
    return _BY_KIND.get(failure.kind, NodeError)(failure.message, failure.node)
