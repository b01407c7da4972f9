"""The schemes, and the numbers of nodes down, that a test runs with."""

import pytest


def _in(*situations):
    ids = [f"{scheme}-{'two-down' if down else 'healthy'}" for scheme, down in situations]
    return pytest.mark.parametrize(("store", "fault"), situations, indirect=True, ids=ids)


# The scheme decides how a client frames and signs a body, which a lost node does not touch.
in_both_ways = _in(("http", 2), ("https", 0))
in_every_way = _in(("http", 0), ("http", 2), ("https", 0), ("https", 2))
