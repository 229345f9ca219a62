"""One job's actors: starting them, giving each one task at a time, and replacing those that die."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import ray
from ray import exceptions

from steinray._errors import ClusterError, ModelError, SteinrayError
from steinray._jobs.specs import Spec
from steinray._models.base import Description
from steinray._pool import Handle, LostData, Poll
from steinray._settings import Settings
from steinray_workers._actor import Worker
from steinray_workers._cluster import Cluster
from steinray_workers._nodes import Needs, live_nodes

_RemoteWorker: Any = ray.remote(Worker)
# The last three do not derive from RayActorError.
_DEATHS = (exceptions.RayActorError, exceptions.OutOfMemoryError, exceptions.NodeDiedError, exceptions.ObjectLostError)
_MOST_LOAD_CRASHES, _MOST_FAILED_STARTS = 3, 10
_RECOUNT_SECONDS = 2

_log = logging.getLogger("steinray.workers")


@dataclass(frozen=True)
class Death:
    own_fault: bool  # the process died while its node lived on
    out_of_memory: bool
    seconds: float  # since the task was sent


@dataclass(frozen=True)
class Task:
    """A call of one of Worker's methods. `done` gets its result, and the handle of what stayed."""

    method: str
    arguments: tuple[Any, ...]
    done: Callable[[Any, Handle], None]
    died: Callable[[Death], None]


@dataclass
class _Actor:
    handle: Any
    awaited: Any  # the reference that its current call will fill, or None when it is idle
    phase: Literal["placing", "loading", "ready"] = "placing"
    node: str | None = None
    task: Task | None = None
    kept: Handle = None
    sent: float = 0.0


def _is_alive(node_id: str | None) -> bool:
    try:
        return any(node.id == node_id for node in live_nodes(timeout=5))
    except ClusterError:  # with no word from the head, the model is not blamed and the job does not fail
        return False


class ActorPool:
    """Keeps `wanted(widest)` actors, where `widest` is the most points that a round has had.

    One that does not fit yet stays pending in Ray, where an autoscaler sees it, and joins when a node has room.
    Of the `settings` it takes the time limits. `name` marks its lines in the log.
    """

    def __init__(
        self, spec: Spec, cluster: Cluster, needs: Needs, wanted: Callable[[int], int], settings: Settings, name: str
    ) -> None:
        self.description: Description | None = None
        self.deaths = 0
        self._spec, self._needs, self._wanted, self._settings = ray.put(spec), needs, wanted, settings
        self._name, self._variables, self._widest = name, cluster.gpu_variables(needs), 1
        self._answers: list[Any] = []  # the reference to those of the first actor to load the model
        self._actors: list[_Actor] = []
        self._size, self._counted = 0, -float("inf")
        self._load_crashes = self._failed_starts = 0

    @property
    def placed(self) -> int:
        return sum(actor.phase != "placing" for actor in self._actors)

    @property
    def ready(self) -> int:
        return sum(actor.phase == "ready" for actor in self._actors)

    def expect(self, points: int) -> None:
        """Before each round."""
        if points > self._widest:
            self._widest, self._counted = points, -float("inf")

    def work(self, next_task: Callable[[], Task | None], finished: Callable[[], bool], poll: Poll) -> None:
        """Gives each idle actor `next_task()`, until `finished()`."""
        while not finished():
            self._resize()
            for actor in self._actors:
                if actor.awaited is None and (task := next_task()):
                    method = getattr(actor.handle, task.method).options(num_returns=2)
                    actor.task, actor.sent = task, time.monotonic()
                    actor.awaited, actor.kept = method.remote(*task.arguments)
            busy = {actor.awaited: actor for actor in self._actors if actor.awaited is not None}
            ready, _ = ray.wait(list(busy), timeout=0.1)
            if ready and len(busy) > 2:  # many often end together
                ready, _ = ray.wait(list(busy), num_returns=len(busy), timeout=0)
            poll()
            for reference in ready:
                self._collect(busy[reference])

    def close(self) -> None:
        actors, self._actors = self._actors, []
        for actor in actors if ray.is_initialized() else ():
            ray.kill(actor.handle)

    def _resize(self) -> None:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._size, self._counted = max(1, self._wanted(self._widest)), time.monotonic()
            pending = [actor for actor in self._actors if actor.phase == "placing"]
            for actor in pending[::-1][: max(0, len(self._actors) - self._size)]:
                self._remove(actor)
        while len(self._actors) < self._size:
            options = _RemoteWorker.options(num_cpus=self._needs.cpus, num_gpus=self._needs.gpus)
            threads = max(1, int(self._needs.cpus))
            handle = options.remote(threads, self._settings.call_timeout, self._name, self._variables)
            self._actors.append(_Actor(handle, handle.node.remote()))

    def _remove(self, actor: _Actor) -> None:
        self._actors = [other for other in self._actors if other is not actor]
        ray.kill(actor.handle)

    def _collect(self, actor: _Actor) -> None:
        reference, task, kept, seconds = actor.awaited, actor.task, actor.kept, time.monotonic() - actor.sent
        actor.awaited = actor.task = actor.kept = None
        try:
            result = ray.get(reference)
        except exceptions.RayTaskError as error:
            if isinstance(error.cause, _DEATHS):  # of an argument, not of this actor
                raise LostData from error
            raise ClusterError(f"A worker failed:\n{error}") from error
        except _DEATHS as error:
            if self._answers == [kept]:
                self._answers = []
            self._record_death(actor, task, error, seconds)
            return
        except exceptions.ActorUnschedulableError as error:
            raise ClusterError(f"The cluster cannot add a node for an actor of {self._needs}. {error}") from error
        except exceptions.RayError as error:
            raise ClusterError(f"Ray could not run the job: {error}") from error
        if isinstance(result, SteinrayError):
            raise result
        if task:
            task.done(result, kept)
        elif actor.phase == "placing":
            self._load(actor, result)
        else:
            self._mark_ready(actor, result)

    def _load(self, actor: _Actor, node: str) -> None:
        load = actor.handle.load.options(num_returns=2)
        actor.phase, actor.node, actor.sent, self._failed_starts = "loading", node, time.monotonic(), 0
        actor.awaited, actor.kept = load.remote(self._spec, self._settings.load_timeout, self._answers)
        self._answers = self._answers or [actor.kept]

    def _mark_ready(self, actor: _Actor, description: Description) -> None:
        if self.description and self.description.layout != description.layout:
            raise ModelError("The model has different parameters on different workers.")
        actor.phase, self.description, self._load_crashes = "ready", self.description or description, 0
        _log.info("%s: an actor is ready on node %.8s", self._name, actor.node)

    def _record_death(self, actor: _Actor, task: Task | None, error: Exception, seconds: float) -> None:
        self._remove(actor)
        self.deaths += 1
        # Ray declares an actor dead only once it knows why. Until then it is "unavailable", and nobody is blamed.
        out_of_memory = isinstance(error, exceptions.OutOfMemoryError)
        certain = out_of_memory or isinstance(error, exceptions.ActorDiedError)
        own_fault = certain and _is_alive(actor.node)
        _log.warning("%s: lost an actor on node %.8s (%s); replacing it", self._name, actor.node, type(error).__name__)
        if task:
            task.died(Death(own_fault, out_of_memory, seconds))
        elif actor.phase == "loading" and own_fault and seconds >= (limit := self._settings.load_timeout or math.inf):
            if not self.ready:  # otherwise the job goes on without it
                raise ModelError(
                    f"The model did not load within load_timeout={limit:g} seconds. The log shows where it was. "
                    "If it needs longer, raise that setting."
                )
        elif actor.phase == "loading":
            self._load_crashes += own_fault
            if self._load_crashes >= _MOST_LOAD_CRASHES:
                how = "ran out of memory" if out_of_memory else "crashed its process"
                raise ModelError(f"The model {how} while it was loading, {self._load_crashes} times in a row.")
        else:
            self._failed_starts += 1
            if self._failed_starts >= _MOST_FAILED_STARTS + self._size:
                raise ClusterError(f"Actors die as they start. Is this steinray installed on every node?\n{error}")
