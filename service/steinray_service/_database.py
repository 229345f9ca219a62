"""The SQLite file: its schema, its migrations, and its transactions.

A delete must work on a full disk, and yet it is a write to SQLite's log. The log can begin again in the room that it
already has, but only once it has been copied to the database file. So no transaction commits until that file has room
for it, and the copy never needs the disk to have any.
"""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from json import JSONDecodeError
from pathlib import Path

from pydantic import ValidationError

from steinray._errors import InputError
from steinray_service._problems import DamagedStore, is_disk_full

# Entry k takes a store from version k to k + 1. Released entries are never edited.
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        view TEXT NOT NULL,
        idempotency_key TEXT UNIQUE,
        digest TEXT NOT NULL
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE TABLE requests (
        job TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
        body BLOB NOT NULL
    );
    CREATE TABLE events (
        job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        id INTEGER NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (job, id)
    ) WITHOUT ROWID;
    CREATE TABLE ensembles (
        job TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
        event INTEGER NOT NULL,
        shapes TEXT NOT NULL,
        data BLOB NOT NULL
    );
    """
]
VERSION = len(_MIGRATIONS)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_LOG_PAGES = 256  # in the log, before it is copied to the database file
_PRAGMAS = (
    # At full strength, either of these two makes a delete write as much as it frees. `shrink` does their work.
    "auto_vacuum = INCREMENTAL",
    "secure_delete = FAST",
    "journal_mode = WAL",
    "synchronous = FULL",
    "foreign_keys = ON",
    f"wal_autocheckpoint = {_LOG_PAGES}",
    "journal_size_limit = 2097152",
)


class Database:
    """One connection writes and another reads, so that a status request never waits for a sync."""

    def __init__(self, path: Path) -> None:
        # This keeps the log's index in memory. Otherwise it is a shared mapping of a file, which is unsafe on NFS.
        uri = f"{path.absolute().as_uri()}?vfs=unix-excl"
        self._writer, self._reader = (
            sqlite3.connect(uri, 30, uri=True, isolation_level=None, check_same_thread=False) for _ in "wr"
        )
        # SQLite's own lower() knows only ASCII.
        self._reader.create_function("casefold", 1, str.casefold, deterministic=True)
        self._writing, self._reading = threading.Lock(), threading.Lock()
        self._file = path.open("ab", buffering=0)  # it stays open, since closing it would drop SQLite's locks
        self._path = path
        try:
            with self._noticing_damage():
                self._check()
                self._migrate(path)
        except BaseException as error:
            self.close()
            if isinstance(error, DamagedStore):
                raise InputError(str(error)) from error
            if isinstance(error, sqlite3.DatabaseError):
                raise InputError(f"Cannot open the job store {path}: {error}.") from error
            raise

    @contextmanager
    def _noticing_damage(self) -> Iterator[None]:
        """SQLite sees damage to its own structure. Damage within a row shows when the row is parsed."""
        try:
            yield
        except (ValidationError, JSONDecodeError, UnicodeDecodeError) as error:
            raise DamagedStore(self._path, "a row cannot be read") from error
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE or str(error).startswith("Could not decode"):
                raise DamagedStore(self._path, str(error)[:60]) from error
            raise

    def _check(self) -> None:
        """Before anything is written, since that would spread the damage."""
        (finding,) = self._writer.execute("PRAGMA integrity_check(1)").fetchone()
        if finding != "ok":
            raise DamagedStore(self._path, finding.splitlines()[-1])

    def _migrate(self, path: Path) -> None:
        version = self._pragma("user_version")
        if version > VERSION:
            raise InputError(f"{path} has format {version}, and this steinray reads up to {VERSION}. Upgrade it.")
        for pragma in _PRAGMAS:
            self._writer.execute(f"PRAGMA {pragma}").fetchall()
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._writer.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

    def _pragma(self, name: str) -> int:
        return int(self._writer.execute(f"PRAGMA {name}").fetchone()[0])

    @staticmethod
    @contextmanager
    def _transaction(connection: sqlite3.Connection, begin: str) -> Iterator[sqlite3.Connection]:
        connection.execute(begin)
        try:
            yield connection
            connection.execute("COMMIT")
        finally:
            if connection.in_transaction:
                connection.execute("ROLLBACK")

    @contextmanager
    def write(self) -> Iterator[sqlite3.Connection]:
        """If it fails on a full disk, the next one has all of the log's room."""
        with self._writing, self._noticing_damage():
            try:
                with self._transaction(self._writer, "BEGIN IMMEDIATE") as connection:
                    before = self._pragma("page_count")
                    yield connection
                    if (pages := self._pragma("page_count")) > before:
                        self._extend_file(pages * self._pragma("page_size"))
            except (OSError, sqlite3.Error) as error:
                if is_disk_full(error):
                    with suppress(sqlite3.Error):
                        self._restart_log()
                raise

    def _extend_file(self, size: int) -> None:
        """With zeros. SQLite ignores what lies past its last page, and cuts that off when it copies the log."""
        begun = reached = os.fstat(self._file.fileno()).st_size
        try:
            while reached < size:
                reached += self._file.write(bytes(min(size - reached, 2**20)))
        except OSError:
            self._file.truncate(begun)
            raise

    def _restart_log(self) -> bool:
        """Copies the log to the database file. False if another process is reading it."""
        return not self._pragma("wal_checkpoint(RESTART)")

    def shrink(self) -> None:
        """Gives the free pages back to the disk. Each moves another through the log, so it goes a part at a time."""
        pages = _LOG_PAGES
        while pages:
            with self._writing:
                try:
                    if not (self._restart_log() and self._pragma("freelist_count")):
                        return
                    self._writer.executescript(f"PRAGMA incremental_vacuum({pages})")
                except sqlite3.Error as error:
                    if not is_disk_full(error):
                        raise
                    pages //= 2

    @contextmanager
    def read(self) -> Iterator[sqlite3.Connection]:
        """A consistent snapshot."""
        with self._reading, self._noticing_damage(), self._transaction(self._reader, "BEGIN") as connection:
            yield connection

    def close(self) -> None:
        with self._writing, self._reading:
            self._reader.close()
            self._writer.close()
            self._file.close()
