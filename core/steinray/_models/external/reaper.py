"""Ending a program's whole process tree and removing its folder, even after its caller is killed.

Each process that runs programs starts one reaper: this file, as a script. The reaper waits for a pipe from that
process to close, which happens however it dies, and then clears up. It imports the standard library only.

A program's processes are found in three ways, since each can be escaped alone: by their process group, by descent,
and by a mark in their environment. The last two need /proc.
"""

import contextlib
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

_MARK = "STEINRAY_CALL"


def _read(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError:
        return b""


def _tree(mark: str, groups: set[int], among: range | None) -> set[int]:
    """The live processes that bear `mark` or are in one of `groups`, with their descendants."""
    listed = os.listdir("/proc") if os.path.isdir("/proc") else []
    found, parents = set(), {}
    for pid in (int(name) for name in listed if name.isdigit() and (among is None or int(name) in among)):
        fields = _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()
        if fields and fields[0] != b"Z":
            parents[pid] = int(fields[1])
            if int(fields[2]) in groups or f"{_MARK}={mark}".encode() in _read(f"/proc/{pid}/environ"):
                found.add(pid)
    while more := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= more
    return found - {os.getpid()}


def _end(mark: str, groups: set[int], oldest: int | None = None) -> None:
    """`oldest`, the id of the first process, spares a look at all those that were there before it."""
    for _ in range(200):  # again, since one may have forked meanwhile
        newest = _read("/proc/sys/kernel/ns_last_pid").strip()
        among = range(oldest, int(newest) + 1) if oldest and newest and int(newest) >= oldest else None
        tree = _tree(mark, groups, among)
        for target in (*(-group for group in groups), *tree):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(target, signal.SIGKILL)
        if not tree:
            return
        time.sleep(0.005)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():  # the program left a folder that is read-only
        for parent, names, _ in os.walk(folder):
            for path in (os.path.join(parent, name) for name in names):
                with contextlib.suppress(OSError):
                    if not os.path.islink(path):
                        os.chmod(path, 0o700)
        shutil.rmtree(folder, ignore_errors=True)


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> None:
    """Popen.wait polls when it has a timeout, which would add milliseconds to every call."""
    if timeout is not None:
        with contextlib.suppress(AttributeError, OSError), open(os.pidfd_open(process.pid), "rb") as handle:
            waiting = select.poll()
            waiting.register(handle, select.POLLIN)
            if not waiting.poll(min(timeout * 1000, 2**31 - 1)):
                timeout = 0
    process.wait(timeout)


@dataclass(frozen=True)
class Call:
    """One call's own folder. Its path also marks the call's processes."""

    folder: Path

    def run(
        self,
        argv: Sequence[str],
        environment: Mapping[str, str],
        streams: tuple[IO[bytes], IO[bytes], IO[bytes]],
        timeout: float | None,
    ) -> int:
        """The program's exit code. Nothing that it started outlives this call."""
        stdin, stdout, stderr = streams
        marked = {**environment, _MARK: f"{self.folder}{os.sep}", "PWD": str(self.folder)}
        record, began = self.folder.with_suffix(".group"), time.monotonic()
        process = subprocess.Popen(
            argv, cwd=self.folder, env=marked, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
        )
        try:
            record.write_text(str(process.pid))
            _wait(process, timeout)
        finally:
            # During a long call, process ids may have gone all the way round.
            _end(marked[_MARK], {process.pid}, process.pid if time.monotonic() - began < 1 else None)
            process.wait()
            record.unlink(missing_ok=True)
        return process.returncode


class _Reaper:
    """This process's side of its reaper."""

    def __init__(self) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="steinray-calls-"))
        theirs, self.pipe = os.pipe()
        try:
            subprocess.run(
                [sys.executable, "-I", "-S", __file__, str(self.root)],
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
                check=True,
            )
        finally:
            os.close(theirs)


_lock = threading.Lock()
_reaper: _Reaper | None = None


def _forget() -> None:
    """A forked child must not keep the pipe open."""
    global _reaper, _lock
    if _reaper:
        os.close(_reaper.pipe)
    _reaper, _lock = None, threading.Lock()


os.register_at_fork(after_in_child=_forget)


@contextlib.contextmanager
def scratch() -> Iterator[Call]:
    global _reaper
    with _lock:
        _reaper = _reaper or _Reaper()
        root = _reaper.root
    root.mkdir(mode=0o700, exist_ok=True)  # a system may clear old temporary folders
    folder = Path(tempfile.mkdtemp(dir=root))
    try:
        yield Call(folder)
    finally:
        _remove(folder)


def _serve(root: Path) -> None:
    if os.fork():  # as an orphan, it is spared by whatever kills its owner together with the owner's descendants
        return
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    groups = {int(text) for path in root.glob("*.group") if (text := _read(str(path))).isdigit()}
    _end(f"{root}{os.sep}", groups)
    _remove(root)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
