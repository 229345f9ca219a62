"""Jobs and their events. Each change of a job, its event and its ensemble are one transaction."""

import json
import secrets
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from steinray._jobs.wire import LIVE, EventView, JobPage, JobState, JobView
from steinray._layout import Layout
from steinray._progress import Progress
from steinray._types import Array
from steinray_service._database import Database
from steinray_service._problems import Refusal

MOST_QUEUED = 1000
_EVENTS_AT_ONCE = 200
_SEARCHED = " || ' ' || ".join(
    f"coalesce(json_extract(view, '$.{key}'), '')" for key in ("id", "name", "model", "inputs")
)


@dataclass(frozen=True)
class Submission:
    body: bytes  # as it was sent
    digest: str
    label: str
    settings: dict[str, Any]
    idempotency_key: str | None
    inputs: str = ""


@dataclass(frozen=True)
class Snapshot:
    """The latest ensemble, and the event that it belongs to."""

    event: EventView
    particles: dict[str, Array]


def _job(connection: sqlite3.Connection, job: str) -> JobView:
    row = connection.execute("SELECT view FROM jobs WHERE id = ?", [job]).fetchone()
    if row is None:
        raise Refusal(404, "job_not_found", f"There is no job {job[:80]!r}.")
    return JobView.model_validate_json(row[0])


def _require_room(connection: sqlite3.Connection) -> None:
    if connection.execute("SELECT count(*) FROM jobs WHERE state = 'queued'").fetchone()[0] >= MOST_QUEUED:
        detail = f"{MOST_QUEUED:,} jobs are already queued. Wait, or cancel some."
        raise Refusal(429, "queue_full", detail, headers={"Retry-After": "30"})


def _keyed(connection: sqlite3.Connection, key: str | None) -> tuple[str, str] | None:
    return connection.execute("SELECT id, digest FROM jobs WHERE idempotency_key = ?", [key]).fetchone()


def _save(connection: sqlite3.Connection, view: JobView, kind: str, **changes: Any) -> JobView:
    view = view.model_copy(update=changes | {"last_event_id": view.last_event_id + 1})
    event = EventView(id=view.last_event_id, type=kind, state=view.state, **view.progress.model_dump())
    stored = view.model_dump_json(exclude={"findings"})
    connection.execute("UPDATE jobs SET state = ?, view = ? WHERE id = ?", [view.state, stored, view.id])
    connection.execute("INSERT INTO events VALUES (?, ?, ?)", [view.id, event.id, event.model_dump_json()])
    return view


def _snapshot(connection: sqlite3.Connection, job: str, after: int = 0) -> Snapshot | None:
    query = "SELECT body, shapes, data FROM ensembles s JOIN events e ON e.job = s.job AND e.id = s.event"
    row = connection.execute(f"{query} WHERE s.job = ? AND s.event > ?", [job, after]).fetchone()
    if row is None:
        return None
    layout = Layout.of({name: tuple(shape) for name, shape in json.loads(row[1]).items()})
    values = np.frombuffer(row[2], "<f8").reshape(-1, layout.size)
    return Snapshot(EventView.model_validate_json(row[0]), layout.split(values))


class Store:
    """`changed` hears the id of a job after each commit that touched it."""

    def __init__(self, database: Database, changed: Callable[[str], None]) -> None:
        self._database, self._changed = database, changed

    def require_room(self, idempotency_key: str | None) -> None:
        with self._database.read() as connection:
            if not _keyed(connection, idempotency_key):
                _require_room(connection)

    def earlier(self, submission: Submission) -> JobView | None:
        """The job that this submission's idempotency key has already made."""
        with self._database.read() as connection:
            return self._earlier(connection, submission)

    @staticmethod
    def _earlier(connection: sqlite3.Connection, submission: Submission) -> JobView | None:
        if not (keyed := _keyed(connection, submission.idempotency_key)):
            return None
        if keyed[1] != submission.digest:
            raise Refusal(409, "idempotency_conflict", f"Job {keyed[0]} has this Idempotency-Key, with another body.")
        return _job(connection, keyed[0])

    def add(self, submission: Submission) -> JobView:
        with self._database.write() as connection:
            if earlier := self._earlier(connection, submission):
                return earlier
            _require_room(connection)
            view = JobView(
                id=secrets.token_hex(8),
                state="queued",
                model=submission.label,
                inputs=submission.inputs,
                created_at=datetime.now(UTC),
                settings=submission.settings,
                progress=Progress(),
                last_event_id=0,
            )
            row = [view.id, submission.idempotency_key, submission.digest]
            connection.execute("INSERT INTO jobs VALUES (NULL, ?, '', '', ?, ?)", row)
            connection.execute("INSERT INTO requests VALUES (?, ?)", [view.id, submission.body])
            return _save(connection, view, "state")

    def get(self, job: str) -> JobView:
        with self._database.read() as connection:
            return _job(connection, job)

    def request(self, job: str) -> bytes:
        with self._database.read() as connection:
            _job(connection, job)
            return bytes(connection.execute("SELECT body FROM requests WHERE job = ?", [job]).fetchone()[0])

    def page(
        self, limit: int, before: int | None, state: JobState | None, verdict: str | None = None, search: str = ""
    ) -> JobPage:
        """The jobs that have every word of `search`, in any letter case, in their id, name, label or inputs."""
        tests: list[tuple[str, int | str]] = [("number < ?", 2**62 if before is None else before)]
        tests += [("state = ?", state)] if state else []
        tests += [("json_extract(view, '$.verdict.status') = ?", verdict)] if verdict else []
        tests += [(f"instr(casefold({_SEARCHED}), ?)", word) for word in search.casefold().split()]
        query = f"SELECT number, view FROM jobs WHERE {' AND '.join(test for test, _ in tests)} ORDER BY number DESC"
        with self._database.read() as connection:
            rows = connection.execute(f"{query} LIMIT ?", [*(value for _, value in tests), limit + 1]).fetchall()
            following = str(rows[limit - 1][0]) if len(rows) > limit else None
            return JobPage(jobs=[JobView.model_validate_json(view) for _, view in rows[:limit]], next=following)

    def ids(self, state: JobState, limit: int = -1) -> list[str]:
        """Oldest first."""
        with self._database.read() as connection:
            rows = connection.execute("SELECT id FROM jobs WHERE state = ? ORDER BY number LIMIT ?", [state, limit])
            return [job for (job,) in rows]

    def counts(self) -> dict[str, int]:
        with self._database.read() as connection:
            return dict(connection.execute("SELECT state, count(*) FROM jobs GROUP BY state"))

    def move(self, job: str, sources: Sequence[JobState], state: JobState, **changes: Any) -> tuple[JobView, bool]:
        """Changes the job's state, if it is in one of `sources`. Gives the job, and whether it changed."""
        with self._database.write() as connection:
            view, now = _job(connection, job), datetime.now(UTC)
            if view.state not in sources:
                return view, False
            if state == "queued":
                _require_room(connection)
            idle = view.progress.model_copy(update={"calls_under_way": 0, "oldest_call_seconds": None})
            changes = {"error": None, "finished_at": None if state in LIVE else now, "progress": idle} | changes
            if state == "running":
                changes["started_at"] = view.started_at or now
            view = _save(connection, view, "state" if state in LIVE else "end", state=state, **changes)
        self._changed(job)
        return view, True

    def report(
        self, job: str, progress: Progress, settings: dict[str, Any], layout: Layout, values: Array | None
    ) -> None:
        """Adds a progress event, unless the job has stopped running."""
        with self._database.write() as connection:
            view = _job(connection, job)
            if view.state != "running":
                return
            view = _save(connection, view, "progress", progress=progress, settings=view.settings | settings)
            if values is not None:
                shapes = json.dumps(dict(zip(layout.names, layout.shapes, strict=True)))
                row = [job, view.last_event_id, shapes, values.astype("<f8").tobytes()]
                connection.execute("INSERT OR REPLACE INTO ensembles VALUES (?, ?, ?, ?)", row)
        self._changed(job)

    def delete(self, job: str, remove_files: Callable[[str], None]) -> None:
        """The files go first. So a full disk has room for the commit, and a kill leaves no file without its job."""
        with self._database.write() as connection:
            if (state := _job(connection, job).state) in LIVE:
                raise Refusal(409, "job_live", f"The job is {state}. Cancel it first.")
            remove_files(job)
            connection.execute("DELETE FROM jobs WHERE id = ?", [job])
        remove_files(job)  # a runner that is still stopping may have written since
        self._changed(job)
        self._database.shrink()

    def snapshot(self, job: str) -> Snapshot | None:
        with self._database.read() as connection:
            _job(connection, job)
            return _snapshot(connection, job)

    def events(self, job: str, after: int, *, particles: bool) -> tuple[JobView, list[EventView], Snapshot | None]:
        """The job, its next few events, and the ensemble if one of those events may own it."""
        query = "SELECT body FROM events WHERE job = ? AND id > ? ORDER BY id LIMIT ?"
        with self._database.read() as connection:
            view, rows = _job(connection, job), connection.execute(query, [job, after, _EVENTS_AT_ONCE]).fetchall()
            snapshot = _snapshot(connection, job, after) if particles else None
            return view, [EventView.model_validate_json(body) for (body,) in rows], snapshot
