"""Ids that a seed repeats, and with them the placement of pieces."""

from itertools import count

from fullrank_gateway.catalog.namespace.ids import Ids
from fullrank_node.store import identity


def seeded_ids(random):
    """By its clock each id comes long after the last, so the speed of a test changes no id."""
    return Ids(random, count().__next__)


def init_node(directory, random):
    """Do as `fullrank init` does, with an id from `random`."""
    directory.mkdir(parents=True, exist_ok=True)
    identity.load_or_create(directory, random.randbytes(8).hex())
