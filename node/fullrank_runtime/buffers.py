"""Memory for bytes on their way between sockets and disks."""

import numpy as np

Buffer = bytes | memoryview

# What a write that bypasses the page cache asks of its memory, its offset and its length.
PAGE_BYTES = 4096
_LARGE_BYTES = 64 << 10


def allocate(size: int) -> memoryview:
    """Return bytes of any content. Many of them start at a page, and are not cleared first."""
    if size < _LARGE_BYTES:
        return memoryview(bytearray(size))
    roomy = np.empty(size + PAGE_BYTES, dtype=np.uint8)
    start = -roomy.ctypes.data % PAGE_BYTES
    return roomy.data[start : start + size]


def page_aligned(data: memoryview) -> memoryview:
    """Return the same bytes at the start of a page, copied if need be. There must be many."""
    source = np.frombuffer(data, dtype=np.uint8)
    if not source.ctypes.data % PAGE_BYTES:
        return data
    copy = allocate(len(data))
    np.copyto(np.frombuffer(copy, dtype=np.uint8), source)
    return copy
