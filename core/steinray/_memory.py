"""The memory that this process may use."""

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
