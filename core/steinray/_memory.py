"""The memory that this process may use, and what it no longer needs."""

import ctypes
import sys
from pathlib import Path

import psutil


def machine_memory() -> int:
    """Bytes: the machine's, or the container's limit where that is less."""
    total = int(psutil.virtual_memory().total)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def return_free_memory() -> None:
    """glibc keeps what threads have freed, for them to use again. This hands it back to the system."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
