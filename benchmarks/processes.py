"""What processes take, as Linux counts it."""

import ctypes
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def family(roots: Iterable[int]) -> list[int]:
    """Return those of these processes that are alive, and all their descendants."""
    children, alive = defaultdict(list), set()
    for pid in map(int, filter(str.isdecimal, os.listdir("/proc"))):  # noqa: PTH208
        with suppress(FileNotFoundError, ProcessLookupError):
            state, parent, *_ = _stat(pid)
            if state != "Z":
                alive.add(pid)
                children[int(parent)].append(pid)
    found = [pid for pid in roots if pid in alive]
    for pid in found:
        found += children[pid]
    return found


def cpu_seconds(pid: int) -> float:
    """Count the process, and those of its children that have ended."""
    return sum(map(int, _stat(pid)[11:15])) / os.sysconf("SC_CLK_TCK")


def own_cpu_seconds(pid: int) -> float:
    """Count the process alone, but finely: `cpu_seconds` goes by ticks of 10 ms."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)


def peak_megabytes(pid: int) -> float:
    """The kernel's own high-water mark of resident memory, which no sampling can miss."""
    return _megabytes(pid, "status", "VmHWM")


def resident_megabytes(pid: int) -> float:
    return _megabytes(pid, "smaps_rollup", "Rss")


def proportional_megabytes(pid: int) -> float:
    """A page that processes share is divided among them, so these figures can be added."""
    return _megabytes(pid, "smaps_rollup", "Pss")


def open_files(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def _stat(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()


def _megabytes(pid: int, file: str, field: str) -> float:
    match = re.search(rf"^{field}:\s*(\d+) kB", Path(f"/proc/{pid}/{file}").read_text(), re.M)
    assert match
    return int(match[1]) * 1024 / 1e6
