"""Running one job, on a thread of its own, from its last checkpoint to its result."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any

from steinray._errors import ClusterError, ModelError, SteinrayError
from steinray._files import write_whole
from steinray._jobs.wire import LIVE, JobRequest
from steinray._method import checkpoint
from steinray._method.outcome import result_of
from steinray._method.run import Run
from steinray._method.state import State
from steinray._progress import Progress
from steinray_service._admission import parse
from steinray_service._capacity import Capacity, needs_of
from steinray_service._folder import Folder
from steinray_service._metrics import Metrics
from steinray_service._problems import Refusal, is_disk_full, problem_of
from steinray_service._store import Store
from steinray_workers._actor_pool import ActorPool
from steinray_workers._nodes import Node, live_nodes, obstacle
from steinray_workers._workers import RayWorkers

_STAGES = (None, "start", "transport", "verify")


@dataclass(frozen=True)
class Context:
    """What all runners share."""

    store: Store
    folder: Folder
    capacity: Capacity
    metrics: Metrics


class _Stopped(Exception):
    """The job was cancelled, or the service is shutting down."""


class _JobLog(logging.LoggerAdapter[logging.Logger]):
    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, MutableMapping[str, Any]]:
        return f"job {(self.extra or {})['job']}: {msg}", kwargs


class _Pace:
    """Spaces out a chore: by at least `seconds`, and so that it takes at most a twentieth of the time."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._next = seconds, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def doing(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._next = began + max(self._seconds, 20 * (time.monotonic() - began))


def _position(progress: Progress) -> tuple[int, int]:
    return _STAGES.index(progress.stage), progress.rounds


class Runner(threading.Thread):
    """`notify` is called when the job gets its first actor, and when this thread is done."""

    def __init__(self, job: str, context: Context, notify: Callable[[], None]) -> None:
        super().__init__(name=f"job-{job}", daemon=True)
        self.job, self.placed, self.done = job, False, False
        self.waiting: str | None = "Waiting for its first actor to start."
        self._context, self._store, self._notify = context, context.store, notify
        self._log = _JobLog(logging.getLogger("steinray.service"), {"job": job})
        self._stopping = threading.Event()
        self._pool: ActorPool | None = None
        self.wanted = self._deaths = 0
        self._reported = Progress()
        self._events, self._checkpoints = _Pace(0.1), _Pace(0.25)

    @property
    def actors(self) -> int:
        return self._pool.placed if self._pool else 0

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        try:
            self._run()
        except _Stopped:
            self._log.info("stopped")
        except Exception as error:
            self._fail(error)
        finally:
            try:
                self._store.get(self.job)
            except Refusal:  # deleted while this thread was still writing
                self._context.folder.remove(self.job)
            finally:
                self.done = True
                self._notify()

    def _run(self) -> None:
        view, capacity = self._store.get(self.job), self._context.capacity
        if view.state not in LIVE:
            return
        request = parse(self._store.request(self.job)).model_copy(update={"seed": view.settings["seed"]})
        self._reported, state = view.progress, self._restore()
        fault = obstacle(self._nodes(), needs_of(request), request.workers, embedded=capacity.embedded)
        # A job that has run on this cluster waits for its kind of node, which may be the last to come back.
        if fault and (capacity.embedded or view.state != "running"):
            raise ClusterError(": ".join(fault))
        self._pool = ActorPool(
            request.model, needs_of(request), lambda: self._recount(request), request.call_timeout, f"job {self.job}"
        )
        with contextlib.closing(self._pool):
            self._pool.work(lambda: None, lambda: self.placed, self._poll)
            split = view.settings["workers"] or self.wanted
            self._store.move(self.job, ["queued"], "running", settings=view.settings | {"workers": split})
            self._log.info("running" if state is None else f"carrying on from round {state.spent.rounds}")
            self._notify()
            workers = RayWorkers(self._pool, split=split, call_timeout=request.call_timeout, poll=self._poll)
            run = Run(workers, request, memory=capacity.memory(self._nodes()), poll=self._poll, state=state)
            if state:  # the service may have died between this checkpoint and its event
                self._report(run)
            self.waiting = None
            self._drive(run)
        result, folder = result_of(run.state, request, run.description), self._context.folder
        result.settings["workers"] = split
        result.save(folder.result(self.job))
        outcome = {"verdict": result.verdict, "progress": run.progress(), "settings": result.settings}
        if self._store.move(self.job, ["running"], "succeeded", **outcome)[1]:
            folder.checkpoint(self.job).unlink(missing_ok=True)
            self._context.metrics.verdicts.labels(result.verdict.status).inc()
            self._log.info("succeeded: %s after %d rounds", result.verdict.status, result.stats.rounds)

    def _nodes(self) -> list[Node]:
        """Waits out a silent head, which would otherwise fail every job in the queue, one after another."""
        while True:
            try:
                return live_nodes(timeout=2)
            except ClusterError:
                self.waiting = "Waiting for Ray's head, which does not answer."
            if self._stopping.wait(0.5):
                raise _Stopped

    def _recount(self, request: JobRequest) -> int:
        with contextlib.suppress(ClusterError):  # a slow head is no reason to fail a job that has its actors
            nodes, needs = live_nodes(timeout=2), needs_of(request)
            self.wanted = self._context.capacity.workers(request, nodes)
            room = "" if needs.room(nodes) else " No node of the cluster has that much."
            if not self.actors:
                self.waiting = f"Waiting for its first actor, which needs {needs}.{room}"
        self.wanted = self.wanted or request.workers or 1
        return self.wanted

    def _poll(self) -> None:
        if self._stopping.is_set():
            raise _Stopped
        if self._pool and self.actors:
            self.placed, self.waiting = True, None if self._pool.description else "Waiting for the model to load."
        if self._pool and self._pool.deaths > self._deaths:
            self._context.metrics.lost_actors.inc(self._pool.deaths - self._deaths)
            self._deaths = self._pool.deaths

    def _restore(self) -> State | None:
        try:
            return checkpoint.loads(self._context.folder.checkpoint(self.job).read_bytes())
        except FileNotFoundError:
            return None
        except checkpoint.DamagedCheckpoint as error:  # the seed is recorded, so starting again gives the same draws
            self._log.warning("%s. Starting again", error)
            return None

    def _drive(self, run: Run) -> None:
        metrics = self._context.metrics
        while not run.finished:
            before = run.state
            try:
                run.step()
            except (_Stopped, SteinrayError) as error:
                with contextlib.suppress(OSError):
                    if isinstance(error, ModelError) and before.stage == "start":
                        # It holds the broken model's values, so a resume would fail even once the cause has gone.
                        self._context.folder.checkpoint(self.job).unlink(missing_ok=True)
                    else:
                        self._checkpoint(before)
                raise
            new_stage = run.state.stage != before.stage
            if new_stage or run.finished or self._checkpoints.due:
                self._checkpoint(run.state)
            if new_stage or run.finished or run.state.stage != "verify" or self._events.due:
                self._report(run)
            if new_stage:
                self._log.info("%s, from round %d", run.state.stage, run.state.spent.rounds)
            metrics.rounds.inc(run.state.spent.rounds - before.spent.rounds)
            metrics.model_calls.inc(run.state.spent.tally.calls - before.spent.tally.calls)
            metrics.failed_calls.inc(run.state.spent.tally.failed - before.spent.tally.failed)

    def _checkpoint(self, state: State) -> None:
        with self._checkpoints.doing():
            write_whole(self._context.folder.checkpoint(self.job), checkpoint.dumps(state))

    def _report(self, run: Run) -> None:
        progress = run.progress()
        if _position(progress) <= _position(self._reported):
            return  # a restart repeats the steps since the checkpoint, and clients have seen those
        with self._events.doing():
            resolved = {"particles": run.state.particles}
            self._store.report(self.job, progress, resolved, run.description.layout, run.state.latest)
        self._reported = progress

    def _fail(self, error: Exception) -> None:
        if self._stopping.is_set():
            return
        problem = problem_of(error)
        self._log.error("failed: %s", problem.detail, exc_info=error if problem.status == 500 else None)
        self.waiting = problem.detail
        while not self._stopping.is_set():
            if is_disk_full(error):
                self._context.folder.release_reserve()
            try:
                self._store.move(self.job, LIVE, "failed", error=problem)
                return
            except Refusal:
                return
            except (OSError, sqlite3.Error) as unrecorded:
                error = unrecorded
                self._stopping.wait(1)
