"""What a Ray node may take of this machine."""

import os
import shutil
import sys
from pathlib import Path

from steinray._cgroups import cpu_limit
from steinray._memory import machine_memory

_MOST_STORE_ON_MACOS = 2 * 2**30  # Ray refuses a larger one there
_LEAST_STORE = 200 * 2**20


def usable_cpus() -> int:
    """Those that this process may run on, within its quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(count, cpu_limit())))


def object_store_bytes() -> int:
    size = machine_memory() // 4
    if Path("/dev/shm").is_dir():
        size = min(size, max(int(0.8 * shutil.disk_usage("/dev/shm").free), _LEAST_STORE))
    return min(size, _MOST_STORE_ON_MACOS) if sys.platform == "darwin" else size
