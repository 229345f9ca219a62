"""The limits that Linux's control groups put on this process, in either version of them.

A container has its limits at the root of what it sees. SLURM and systemd put a process several groups deep, and a limit
on any group above it binds too.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """The folders of this process's group, and of each one above it."""
    try:
        memberships, mounts = ((process / name).read_text("latin-1").splitlines() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    paths = {}  # by the type of file system
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for fields in (line.split(" ") for line in mounts):
        root, place, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            own = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else PurePosixPath()
            yield from (Path(place, group) for group in (own, *own.parents))


def _least(controller: str, process: Path, files: list[list[str]], amount: Callable[..., float]) -> float:
    """`amount` takes the numbers in one version's `files`. No limit is written as "max", or as a negative number."""
    least = math.inf
    for group in _groups(controller, process):
        for names in files:
            with contextlib.suppress(OSError, ValueError):
                limit = amount(*(int(word) for name in names for word in (group / name).read_text().split()))
                least = min(least, limit) if limit > 0 else least
    return least


def memory_limit(process: Path = _PROCESS) -> float:
    """Bytes, or infinity."""
    return _least("memory", process, [["memory.max"], ["memory.limit_in_bytes"]], int)


def cpu_limit(process: Path = _PROCESS) -> float:
    """CPUs' worth of time, or infinity."""
    files = [["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]]
    return _least("cpu", process, files, lambda quota, period: quota / period)
