"""Running one job, on a thread of its own, from its last checkpoint to its result."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from steinray._errors import ClusterError
from steinray._jobs.wire import LIVE, JobRequest
from steinray._method.evaluation.archive import Archive
from steinray._method.run import Run
from steinray._method.state import State
from steinray._progress import Progress
from steinray._results.calls import ModelCalls
from steinray._results.result import load
from steinray._settings import RAISABLE
from steinray._store.earlier import calls_in_files, required
from steinray._store.run_files import Throttle, drive
from steinray_service._admission import earlier_job, parse
from steinray_service._capacity import Capacity, needs_of
from steinray_service._folder import Folder
from steinray_service._metrics import Metrics
from steinray_service._problems import Refusal, is_disk_full, problem_of
from steinray_service._store import Store
from steinray_workers._actor_pool import ActorPool
from steinray_workers._nodes import Node, live_nodes
from steinray_workers._workers import RayWorkers

_STAGES = (None, "start", "transport", "verify")
_EVENT_SECONDS = 0.1  # the least time between the events of verify, whose steps can be far quicker
_LOOK_SECONDS = 0.2  # between looks at a round that is under way
_LONG_ROUND = 2  # seconds with no event, after which a call that ends is worth one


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


def _position(progress: Progress) -> tuple[int, ...]:
    return _STAGES.index(progress.stage), progress.rounds, progress.iteration, progress.model_calls


class Runner(threading.Thread):
    """`notify` is called when the job gets its first actor, and when this thread is done."""

    def __init__(self, job: str, context: Context, notify: Callable[[], None]) -> None:
        super().__init__(name=f"job-{job}", daemon=True)
        self.job, self.placed, self.done = job, False, False
        self.waiting: str | None = "Waiting for its first actor to start."
        self._service, self._store, self._notify = context, context.store, notify
        self._log = _JobLog(logging.getLogger("steinray.service"), {"job": job})
        self._stopping = threading.Event()
        self._pool: ActorPool | None = None
        self.wanted = self._deaths = 0
        self.live: Progress | None = None  # newer than the job's last event
        self._running: Run | None = None
        self._reported, self._reported_at = Progress(), time.monotonic()
        self._events, self._looks = Throttle(_EVENT_SECONDS), Throttle(_LOOK_SECONDS)

    @property
    def actors(self) -> int:
        return self._pool.placed if self._pool else 0

    @property
    def stopping(self) -> bool:
        return self.done or self._stopping.is_set()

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
                self._service.folder.remove(self.job)
            finally:
                self.done, self._running = True, None
                self._notify()

    def _run(self) -> None:
        view, capacity, folder = self._store.get(self.job), self._service.capacity, self._service.folder
        if view.state not in LIVE:
            return
        later = {name: view.settings[name] for name in ("seed", *RAISABLE)}  # drawn, or raised by a resume
        request, files = parse(self._store.request(self.job)).model_copy(update=later), folder.run_files(self.job)
        self._reported, state = view.progress, files.restore(self._log.warning)
        fault = capacity.obstacle(request, self._nodes())
        # A job that has run on this cluster waits for its kind of node, which may be the last to come back.
        if fault and (capacity.cluster.embedded or view.state != "running"):
            raise ClusterError(": ".join(fault))
        wanted = partial(self._recount, request)
        self._pool = ActorPool(request.model, capacity.cluster, needs_of(request), wanted, request, f"job {self.job}")
        with contextlib.closing(self._pool), contextlib.ExitStack() as stack:
            self._pool.work(lambda: None, lambda: self.placed, self._poll)
            split = view.settings["workers"] or self.wanted
            self._store.move(self.job, ["queued"], "running", settings=view.settings | {"workers": split})
            self._log.info("running" if state is None else f"carrying on from round {state.spent.rounds}")
            self._notify()
            workers = RayWorkers(self._pool, split=split, call_timeout=request.call_timeout, poll=self._poll)
            memory = capacity.memory(self._nodes())
            archive = stack.enter_context(contextlib.closing(Archive(files.archive, memory)))
            for warning in archive.warnings:
                self._log.warning(warning)
            reused = partial(self._calls_of, request.reuse) if request.reuse else None
            run = Run(workers, request, memory=memory, poll=self._poll, state=state, archive=archive, reused=reused)
            if state:  # the service may have died between this checkpoint and its event
                self._report(run, with_particles=True)
            self.waiting, self._running, self._reported_at = None, run, time.monotonic()
            drive(run, files, partial(self._after_step, run))
            result = run.result()
        result.settings["workers"] = split
        result.save(folder.result(self.job))
        outcome = {"verdict": result.verdict, "progress": run.progress(), "settings": result.settings}
        if self._store.move(self.job, ["running"], "succeeded", **outcome)[1]:
            self._service.metrics.verdicts.labels(result.verdict.status).inc()
            self._log.info("succeeded: %s after %d rounds", result.verdict.status, result.stats.rounds)

    def _calls_of(self, job: str) -> ModelCalls:
        folder = self._service.folder
        if (view := earlier_job(self._store, job)).state == "succeeded" and folder.result(view.id).exists():
            return required(load(folder.result(view.id))._calls, f"Job {job}")
        return calls_in_files(folder.run_files(view.id), f"Job {job}")

    def _nodes(self) -> list[Node]:
        """Waits out a silent head, which would otherwise fail every job in the queue, one after another."""
        while True:
            try:
                return live_nodes(timeout=2)
            except ClusterError:
                self.waiting = "Waiting for Ray's head, which does not answer."
            if self._stopping.wait(0.5):
                raise _Stopped

    def _recount(self, request: JobRequest, widest: int) -> int:
        with contextlib.suppress(ClusterError):  # a slow head is no reason to fail a job that has its actors
            nodes, needs = live_nodes(timeout=2), needs_of(request)
            self.wanted = self._service.capacity.workers(request, nodes)
            room = "" if needs.room(nodes) else " No node of the cluster has that much."
            if not self.actors:
                self.waiting = f"Waiting for its first actor, which needs {needs}.{room}"
        self.wanted = self.wanted or request.workers or 1
        return request.workers or self._service.capacity.cluster.asked(self.wanted, widest)

    def _poll(self) -> None:
        if self._stopping.is_set():
            raise _Stopped
        if self._pool and self.actors:
            self.placed, self.waiting = True, None if self._pool.description else "Waiting for the model to load."
        if self._pool and self._pool.deaths > self._deaths:
            self._service.metrics.lost_actors.inc(self._pool.deaths - self._deaths)
            self._deaths = self._pool.deaths
        if self._running:
            self._watch(self._running)

    def _after_step(self, run: Run, before: State) -> None:
        state, metrics = run.state, self._service.metrics
        if state.stage != before.stage or run.finished or state.stage != "verify" or self._events.due:
            self._report(run, with_particles=True)
        if state.stage != before.stage:
            self._log.info("%s, from round %d", state.stage, state.spent.rounds)
        spent = state.abandoned or state.spent
        metrics.rounds.inc(spent.rounds - before.spent.rounds)
        metrics.model_calls.inc(spent.tally.calls - before.spent.tally.calls)
        metrics.failed_calls.inc(spent.tally.failed - before.spent.tally.failed)

    def _watch(self, run: Run) -> None:
        """Within a step: keeps `live` fresh, and in a long round, tells the streams of the calls that have ended."""
        if self._looks.due:
            with self._looks.doing():
                self.live = run.progress()
            if time.monotonic() - self._reported_at > _LONG_ROUND:
                self._report(run, with_particles=False)

    def _report(self, run: Run, *, with_particles: bool) -> None:
        self.live = progress = run.progress()
        if _position(progress) <= _position(self._reported):
            return  # a restart repeats the steps since the checkpoint, and clients have seen those
        with self._events.doing():
            resolved, particles = {"particles": run.state.particles}, run.state.shown if with_particles else None
            self._store.report(self.job, progress, resolved, run.description.layout, particles)
        self._reported, self._reported_at = progress, time.monotonic()

    def _fail(self, error: Exception) -> None:
        if self._stopping.is_set():
            return
        problem = problem_of((isinstance(error, OSError) and self._service.folder.loss()) or error)
        self._log.error("failed: %s", problem.detail, exc_info=error if problem.status == 500 else None)
        self.waiting = problem.detail
        while not self._stopping.is_set():
            if is_disk_full(error):
                self._service.folder.release_reserve()
            try:
                self._store.move(self.job, LIVE, "failed", error=problem)
                return
            except Refusal:
                return
            except (OSError, sqlite3.Error) as unrecorded:
                error = unrecorded
                self._stopping.wait(1)
