"""The queue: jobs start first in, first out, up to a limit at once."""

import contextlib
import gc
import logging
import threading
import time

from steinray._errors import ClusterError
from steinray._jobs.wire import LIVE, JobView
from steinray._memory import return_free_memory
from steinray_service._runner import Context, Runner
from steinray_workers._nodes import Needs, live_nodes
from steinray_workers._prewarming import Prewarming

_log = logging.getLogger("steinray.service")


class Scheduler(threading.Thread):
    """The store is the queue. So after a restart, jobs that were running simply come first."""

    def __init__(self, context: Context) -> None:
        super().__init__(name="scheduler", daemon=True)
        self._service = context  # from Python 3.14, a Thread has a `_context` of its own
        self._runners: dict[str, Runner] = {}  # replaced, never changed, so that other threads may read it
        self._woken = threading.Event()
        self._closing = self._disk_full = self._failing = False
        self._prewarming = Prewarming()

    @property
    def actors(self) -> int:
        return sum(runner.actors for runner in self._runners.values())

    @property
    def serving(self) -> bool:
        return self.is_alive() and not self._failing

    def wake(self) -> None:
        self._woken.set()

    def interrupt(self, job: str) -> None:
        if runner := self._runners.get(job):
            runner.stop()

    def explained(self, view: JobView) -> JobView:
        """The job, with its progress within the round, and the reason if it is waiting."""
        if view.state not in LIVE:
            return view
        runners, limit = self._runners, self._service.capacity.max_jobs
        if view.id in runners:
            runner = runners[view.id]
            if runner.live and not runner.stopping and runner.live.rounds >= view.progress.rounds:
                view = view.model_copy(update={"progress": runner.live})
            reason = runner.waiting or view.progress.straggler()
        elif loss := self._service.folder.loss():
            reason = loss.problem.detail
        elif self._disk_full:
            reason = "Waiting for disk space: the service's disk is full."
        elif len(runners) >= limit:
            reason = f"Waiting for earlier jobs: the service runs {limit} at a time."
        else:
            reason = "Waiting for its turn to start."
        return view.model_copy(update={"waiting": reason})

    def run(self) -> None:
        while not self._closing:
            self._woken.clear()
            try:
                was_busy = bool(self._runners)
                self._start_next()
                if was_busy and not self._runners:
                    self._tidy()
                self._failing = False
            except Exception:
                self._failing = True
                _log.exception("could not start the next job")
            self._woken.wait(1)

    def _start_next(self) -> None:
        store, limit = self._service.store, self._service.capacity.max_jobs
        runners = {job: runner for job, runner in self._runners.items() if not runner.done}
        self._prewarming.taken += sum(runner.wanted for job, runner in self._runners.items() if job not in runners)
        self._runners = runners
        if self._service.folder.loss():
            return
        self._disk_full = not self._service.folder.reserve()
        # No job may overtake one that still waits for its first actor.
        if self._disk_full or len(runners) >= limit or not all(runner.placed for runner in runners.values()):
            return
        for job in store.ids("running") + store.ids("queued", limit + 1):
            if job not in runners:
                runner = Runner(job, self._service, self.wake)
                self._runners = runners | {job: runner}
                runner.start()
                return

    def _tidy(self) -> None:
        if self._service.capacity.cluster.embedded:  # on a cluster, an autoscaler might take it for demand
            with contextlib.suppress(ClusterError):
                self._prewarming.restore(Needs(1, 0).room(live_nodes(timeout=1)))
        gc.collect()
        return_free_memory()

    def pause(self) -> None:
        """Running jobs write a checkpoint and stop. They stay `running`, and carry on after a restart."""
        self._closing = True
        self.wake()
        if self.is_alive():
            self.join()
        for runner in self._runners.values():
            runner.stop()

    def close(self, seconds: float = 5) -> None:
        self.pause()
        deadline = time.monotonic() + seconds
        for runner in self._runners.values():
            runner.join(max(0, deadline - time.monotonic()))
