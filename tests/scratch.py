"""Print where the quick tests keep their files: in memory, if there is room.

They start hundreds of clusters, whose syncs on a disk take much of the run and show nothing.
The slow tests stay on a disk, and it is they that check durability.
"""

import os
import tempfile

_MEMORY = "/dev/shm"
_ROOM = 4 << 30


def directory():
    if "TMPDIR" not in os.environ and os.access(_MEMORY, os.W_OK):
        found = os.statvfs(_MEMORY)
        if found.f_bavail * found.f_frsize >= _ROOM and not found.f_flag & os.ST_NOEXEC:
            return _MEMORY
    return tempfile.gettempdir()


if __name__ == "__main__":
    print(directory())
