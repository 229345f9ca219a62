"""The embedded Ray's temporary folder. One that a killed process left behind is removed by the next to start."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

_PREFIX, _LOCK = "steinray-", "ray.lock"


def _try_lock(descriptor: int) -> bool:
    """The system lets go of the lock when its process ends, however that happens."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _sweep(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):
            if os.name == "posix" and folder.lstat().st_uid == os.getuid():
                with (folder / _LOCK).open("r+b") as lock:
                    if _try_lock(lock.fileno()):
                        shutil.rmtree(folder)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    # Ray puts sockets in this folder, and their paths may not pass about 100 bytes.
    usual = tempfile.gettempdir()
    parent = Path(usual if len(usual) < 16 or os.name != "posix" else "/tmp")
    _sweep(parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with (folder / "new").open("wb") as lock:
            if _try_lock(lock.fileno()):  # named only once it is held, so that no sweep takes a folder in use
                (folder / "new").rename(folder / _LOCK)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
