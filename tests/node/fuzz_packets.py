"""The packet parser under any bytes. To fuzz it with atheris:

pip install atheris && python -m tests.node.fuzz_packets -max_total_time=60 -len_control=0
"""

import sys
from contextlib import suppress
from unittest import mock

from fullrank.errors import NotDecodableError
from fullrank_node.protocol import packets, transit


class Anything:
    def __eq__(self, other):
        return True


def take(data):
    """Return whether it decodes as it is, and with every checksum passing. Raises nothing else."""
    return _decodes(data), _decodes_unchecked(data)


def _decodes(data):
    with suppress(NotDecodableError):
        content, _ = transit.unwrap_packets(data)
        assert len(content) <= len(data)
        return True
    return False


def _decodes_unchecked(data):
    """No fuzzer would guess a checksum, and a faulty hop makes valid ones."""
    with mock.patch.object(packets, "checksum_of", lambda *_: Anything()):
        return _decodes(data)


if __name__ == "__main__":
    import atheris

    atheris.instrument_all()

    def from_a_valid_start(data):
        take(data)
        valid = bytes(transit.wrap(b"seed", 2 + 2 * (len(data) % 2)))
        take(bytes(a ^ b for a, b in zip(valid, data.ljust(len(valid), b"\0"), strict=False)))

    atheris.Setup(sys.argv, from_a_valid_start)
    atheris.Fuzz()
