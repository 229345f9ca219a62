"""The data directory: its lock, its token, its reserve of disk space, and each job's files."""

import contextlib
import fcntl
import os
import secrets
import shutil
from pathlib import Path

from steinray._errors import InputError
from steinray._files import PARTIAL, write_whole
from steinray._store.run_files import RunFiles
from steinray_service._problems import DamagedStore, Refusal

_RESERVE_BYTES = 2**20
_SQLITE_HEADER_BYTES = 100


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "jobs.sqlite"
        self._jobs, self._reserve = path / "jobs", path / "reserve"
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._jobs.mkdir(mode=0o700, exist_ok=True)
            self._refuse_emptied()
            self._lock = (path / "lock").open("a")
            self.database.touch(mode=0o600)
            self._opened = self.database.stat()
        except OSError as error:
            raise InputError(f"Cannot use {path} as the data directory: {error.strerror}.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"Another steinray service is using {path}. Give this one its own --data-dir.") from None

    def _refuse_emptied(self) -> None:
        """SQLite would take an empty file for a new store, and delete the log that holds the latest jobs."""
        log = self.path / "jobs.sqlite-wal"
        was_used = any(self._jobs.glob("[0-9a-f]*.*")) or (log.exists() and log.stat().st_size)
        if was_used and not (self.database.exists() and self.database.stat().st_size >= _SQLITE_HEADER_BYTES):
            raise InputError(str(DamagedStore(self.database, "it is empty or absent, though there have been jobs")))

    def close(self) -> None:
        self._lock.close()

    def loss(self) -> Refusal | None:
        """An open database takes writes even once it is moved or deleted, and a restart would not find them."""
        with contextlib.suppress(OSError):
            if os.path.samestat(self.database.stat(), self._opened) and self._jobs.is_dir():
                return None
        message = "The service's data directory has been moved, deleted or replaced. Put it back, or restart with it."
        return Refusal(503, "data_dir_gone", message)

    def require(self) -> None:
        if loss := self.loss():
            raise loss

    def token(self) -> str:
        """STEINRAY_TOKEN, or else the one in this folder. That is made once, so clients outlive a restart."""
        file = self.path / "token"
        token = os.environ.get("STEINRAY_TOKEN", "").strip() or (file.read_text().strip() if file.exists() else "")
        if not token:
            token = secrets.token_hex(32)
            write_whole(file, f"{token}\n".encode(), mode=0o600)
        if not (token.isascii() and token.isprintable()):
            raise InputError("The token must be printable ASCII, since it travels in a header.")
        return token

    def run_files(self, job: str) -> RunFiles:
        return RunFiles(self._jobs / f"{job}.checkpoint.npz", self._jobs / f"{job}.calls")

    def result(self, job: str) -> Path:
        return self._jobs / f"{job}.nc"

    def remove(self, job: str) -> None:
        self.run_files(job).remove()
        self.result(job).unlink(missing_ok=True)

    def sweep(self) -> None:
        """Removes the half-written files that a killed service left."""
        for file in self._jobs.glob(f".*{PARTIAL}"):
            file.unlink()

    def reserve(self) -> bool:
        """Sets space aside, so that a full disk can still be reported. False while there is too little."""
        if not self._reserve.exists() and shutil.disk_usage(self.path).free > 2 * _RESERVE_BYTES:
            with contextlib.suppress(OSError):
                write_whole(self._reserve, secrets.token_bytes(_RESERVE_BYTES))  # random, so that it cannot compress
        return self._reserve.exists() and shutil.disk_usage(self.path).free > _RESERVE_BYTES // 2

    def release_reserve(self) -> None:
        self._reserve.unlink(missing_ok=True)
