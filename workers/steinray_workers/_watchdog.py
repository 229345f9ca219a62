"""Making sure that an actor's process ends when it should, and that Ray hears of it, whatever the model does."""

import contextlib
import ctypes
import faulthandler
import math
import os
import signal
import stat
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

_GRACE_SECONDS = 1
_LONGEST = 10**9  # seconds. Timers overflow well beyond this


def prepare_process() -> None:
    """Lets the actor's process die visibly. Call it once, before the model loads."""
    # Ray's handler raises SystemExit inside the model's call, which would be blamed on the point.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A model that asked for input would wait for ever, and on a terminal it would be stopped.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    # Ray learns of a death when the actor's socket closes, and a forked child would hold it open.
    os.register_at_fork(after_in_child=partial(_close_inherited, _sockets()))


def _sockets() -> set[tuple[int, int]]:
    """The descriptor and the inode of each, apart from the standard streams."""
    found = set()
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):
            if descriptor > 2 and stat.S_ISSOCK((status := os.fstat(descriptor)).st_mode):
                found.add((descriptor, status.st_ino))
    return found


def _close_inherited(sockets: set[tuple[int, int]]) -> None:
    """Their numbers stay taken, since Ray's objects in this process still hold them."""
    with open(os.devnull, "rb") as nothing:
        for descriptor, _ in sockets & _sockets():
            os.dup2(nothing.fileno(), descriptor, inheritable=False)


class _SignalEvent(ctypes.Structure):
    _fields_ = (("value", ctypes.c_void_p), ("signal", ctypes.c_int), ("how", ctypes.c_int), ("_", ctypes.c_byte * 52))


def _kill_timer() -> Callable[[int], Any]:
    """A function that has Linux send this process SIGKILL in so many seconds, or for 0, never. Elsewhere it is idle."""
    with contextlib.suppress(OSError):
        library, timer, monotonic = ctypes.CDLL("librt.so.1"), ctypes.c_void_p(), 1
        event, times = _SignalEvent(signal=signal.SIGKILL), ctypes.c_long * 4
        if sys.platform == "linux" and not library.timer_create(monotonic, ctypes.byref(event), ctypes.byref(timer)):
            return lambda seconds: library.timer_settime(timer, 0, times(0, 0, seconds, 0), None)
    return lambda _: None


class Watchdog:
    """Ends the process when a model takes too long, even one that never gives up the GIL.

    faulthandler first prints where it hung. The kernel's timer is for a process that is stopped, or a model that
    uses faulthandler itself.
    """

    def __init__(self, stderr: int) -> None:
        self._stderr, self._kill_in = stderr, _kill_timer()

    def arm(self, seconds: float) -> None:
        seconds = min(seconds, _LONGEST)
        faulthandler.dump_traceback_later(seconds, exit=True, file=self._stderr)
        self._kill_in(math.ceil(seconds) + _GRACE_SECONDS)

    def disarm(self) -> None:
        self._kill_in(0)
        faulthandler.cancel_dump_traceback_later()
