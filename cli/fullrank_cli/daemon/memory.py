"""When a server collects its cycles, and when it gives memory back.

A server keeps taking and freeing buffers of megabytes, so glibc's allocator is tuned for that.
Other C libraries are left as they are.
"""

import asyncio
import ctypes
import gc
import importlib
import os
import platform
import time
from collections.abc import Callable
from functools import cache

# At Python's 700, the live objects of a few requests are enough to start one collection after
# another. Far more would let dead cycles pile up, and each may hold a buffer of megabytes.
_YOUNG_OBJECTS = 5000
_LOOK_SECONDS = 1.0
# Of one core. A small cluster's probes and heartbeats take less, and one stream takes more.
_IDLE_SHARE = 0.05
# The probes of a large cluster never let its gateway look idle.
_MOST_BUSY_LOOKS = 60
# The variable in which OpenSSL looks for the file of the system's authorities.
_AUTHORITIES = "SSL_CERT_FILE"
# From malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


def prepare_memory() -> None:
    """Call it first of all, before the server's modules are loaded and any thread starts."""
    tune_allocator()
    # Nearly all that a start makes is there to stay, so looking for garbage in it is in vain.
    gc.set_threshold(100_000)
    _import_aiohttp()


def settle_memory() -> None:
    """Call it once the server has started. No later collection goes through what exists now."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    return_free_memory()


async def shrink_when_idle(cpu_time: Callable[[], float] = time.process_time) -> None:
    """A busy server keeps its freed buffers, as it will need them again in a moment."""
    busy_looks = 0
    while True:
        before = cpu_time()
        await asyncio.sleep(_LOOK_SECONDS)
        is_busy = cpu_time() - before > _IDLE_SHARE * _LOOK_SECONDS
        if busy_looks and not is_busy:
            gc.collect()
        busy_looks = busy_looks + 1 if is_busy else 0
        # At each idle look, since a single request can take megabytes and next to no CPU time.
        if busy_looks % _MOST_BUSY_LOOKS == 0:
            return_free_memory()


def tune_allocator() -> None:
    """Call it before any other thread starts: an arena that exists by then stays in use."""
    if glibc := _glibc():
        # Otherwise each thread keeps its own store of freed buffers, and the peak is their sum.
        glibc.mallopt(_ARENA_MAX, 1)
        # A buffer that goes back to the system costs a page fault for each 4 KiB when it returns.
        glibc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        glibc.mallopt(_TRIM_THRESHOLD, 256 << 20)


def return_free_memory() -> None:
    """Give the system every whole page that has been freed, wherever in the heap it lies."""
    if glibc := _glibc():
        glibc.malloc_trim(ctypes.c_size_t(0))


def _import_aiohttp() -> None:
    """It would load all the system's authorities twice, which takes 2 MB of every server.

    A server's `Session` brings its own TLS context, and loads them once it needs them.
    """
    given = os.environ.get(_AUTHORITIES)
    os.environ[_AUTHORITIES] = os.devnull
    try:
        importlib.import_module("aiohttp")
    finally:
        if given is None:
            del os.environ[_AUTHORITIES]
        else:
            os.environ[_AUTHORITIES] = given


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
