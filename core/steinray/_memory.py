"""The memory that this process may use, and what it no longer needs."""

import ctypes
import resource
import sys

import psutil

from steinray._cgroups import memory_limit


def machine_memory() -> int:
    """Bytes: the least of the machine's, the limit of a container or a batch job, and `ulimit -v`."""
    addressable, _ = resource.getrlimit(resource.RLIMIT_AS)
    limits = [memory_limit()] if addressable == resource.RLIM_INFINITY else [memory_limit(), addressable]
    return int(min(psutil.virtual_memory().total, *limits))


def return_free_memory() -> None:
    """glibc keeps what threads have freed, for them to use again. This hands it back to the system."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
