"""The SQLite file: its schema, its migrations, and its transactions."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from steinray._errors import InputError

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


class Database:
    """One connection writes and another reads, so that a status request never waits for a sync."""

    def __init__(self, path: Path) -> None:
        self._writer, self._reader = (
            sqlite3.connect(path, 30, isolation_level=None, check_same_thread=False) for _ in "wr"
        )
        self._writing, self._reading = threading.Lock(), threading.Lock()
        try:
            self._migrate(path)
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.DatabaseError):
                raise InputError(f"Cannot open the job store {path}: {error}.") from error
            raise

    def _migrate(self, path: Path) -> None:
        version = self._writer.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise InputError(f"{path} has format {version}, and this steinray reads up to {VERSION}. Upgrade it.")
        pragmas = "auto_vacuum = FULL", "journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"
        for pragma in (*pragmas, "wal_autocheckpoint = 256", "journal_size_limit = 2097152"):
            self._writer.execute(f"PRAGMA {pragma}").fetchall()
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._writer.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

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
        with self._writing, self._transaction(self._writer, "BEGIN IMMEDIATE") as connection:
            yield connection

    @contextmanager
    def read(self) -> Iterator[sqlite3.Connection]:
        """A consistent snapshot."""
        with self._reading, self._transaction(self._reader, "BEGIN") as connection:
            yield connection

    def close(self) -> None:
        with self._writing, self._reading:
            self._reader.close()
            self._writer.close()
