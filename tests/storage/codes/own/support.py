"""Users' codes, as files."""

import json

import numpy as np

from fullrank.codes.own.design import read_code
from tests.storage.codes.support import generator

# Two local groups and one parity over all the data.
PARITY = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 2, 4, 8]]
GENERATOR = [*np.eye(4, dtype=int).tolist(), *PARITY]


def as_file(**fields):
    return json.dumps(fields, default=np.ndarray.tolist).encode()


def code_of(**fields):
    return read_code(as_file(**fields))[0]


def file_like(built_in, **fields):
    """Return a file with a built-in code's matrix, and nothing of how it repairs."""
    return as_file(generator=generator(built_in), **fields)
