"""The job store on a small tmpfs that is really full. No job runs, so the state of SQLite's log is always the same.

Each test runs a function of this file in another process, whose mount namespace holds the tmpfs.
"""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from steinray_service import _job_routes
from steinray_service._database import Database
from steinray_service._folder import Folder
from steinray_service._problems import is_disk_full
from steinray_service._store import Store, Submission


class Cramped:
    def __init__(self, path):
        self.folder = Folder(path)
        self.database = Database(self.folder.database)
        self.store, self.scheduler = Store(self.database, lambda _: None), SimpleNamespace(interrupt=lambda _: None)
        assert self.folder.reserve()

    def add(self, size):
        return self.store.add(Submission(b"x" * size, "digest", "label", {}, None)).id

    def remove(self, job):
        _job_routes.cancel(job, self)
        _job_routes.delete(job, self)

    def fill(self):
        with (self.folder.path / "filler").open("ab", buffering=0) as filler, contextlib.suppress(OSError):
            while True:
                filler.write(bytes(4096))

    def submit_until_refused(self):
        for size in (10**6, 10**5, 10**4, 0):
            with pytest.raises((OSError, sqlite3.Error)) as caught:  # noqa: PT012
                while True:
                    self.fill()
                    self.add(size)
            assert is_disk_full(caught.value)

    def close(self):
        with self.database.read() as connection:
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        self.database.close()
        self.folder.close()
        shutil.rmtree(self.folder.path)


def whatever_room_the_log_has(disk):
    """A log that once grew can take submissions on a full disk. Copying those to the database once ate the reserve."""
    for size in range(0, 2_400_001, 300_000):
        with contextlib.closing(Cramped(disk / "data")) as service:
            service.remove(service.add(size))
            jobs = [service.add(0) for _ in range(3)]
            service.submit_until_refused()
            for job in jobs:
                service.remove(job)


def while_something_takes_all_that_is_freed(disk):
    with contextlib.closing(Cramped(disk / "data")) as service:
        jobs = [service.add(100) for _ in range(100)]
        for job in jobs:
            service.fill()
            service.remove(job)
        assert not service.store.counts()


def of_a_job_larger_than_the_log_and_the_reserve(disk):
    with contextlib.closing(Cramped(disk / "data")) as service:
        first, second = service.add(4 * 10**6), service.add(4 * 10**6)
        service.add(0)  # which cuts the log back to its limit
        service.fill()
        service.remove(first)
        assert shutil.disk_usage(disk).free > 3.9 * 10**6
        assert service.store.request(second) == b"x" * 4 * 10**6


CASES = whatever_room_the_log_has, while_something_takes_all_that_is_freed, of_a_job_larger_than_the_log_and_the_reserve


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_cancel_and_a_delete_work_on_a_full_disk(case, tmp_path):
    prefix = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"', str(tmp_path)]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount a file system")
    command = [*prefix, sys.executable, __file__, case.__name__, str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
