"""One job's actors: starting them, giving each one task at a time, and replacing those that die."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import ray
from ray import exceptions

from steinray._errors import ClusterError, ModelError, SteinrayError
from steinray._models.base import Description
from steinray._pool import Handle, LostData, Poll
from steinray._specs import Spec
from steinray_workers._actor import Worker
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
class _Member:
    actor: Any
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


class Crew:
    """Keeps `wanted()` actors. One that does not fit yet stays pending in Ray, and joins when a node has room.

    `name` marks its lines in the log.
    """

    def __init__(
        self, spec: Spec, needs: Needs, wanted: Callable[[], int], call_timeout: float | None, name: str
    ) -> None:
        self.description: Description | None = None
        self.deaths = 0
        self._spec, self._needs, self._wanted, self._call_timeout = ray.put(spec), needs, wanted, call_timeout
        self._name = name
        self._members: list[_Member] = []
        self._size, self._counted = 0, -float("inf")
        self._load_crashes = self._failed_starts = 0

    @property
    def placed(self) -> int:
        return sum(member.phase != "placing" for member in self._members)

    @property
    def ready(self) -> int:
        return sum(member.phase == "ready" for member in self._members)

    def work(self, next_task: Callable[[], Task | None], finished: Callable[[], bool], poll: Poll) -> None:
        """Gives each idle actor `next_task()`, until `finished()`."""
        while not finished():
            self._recruit()
            for member in self._members:
                if member.awaited is None and (task := next_task()):
                    method = getattr(member.actor, task.method).options(num_returns=2)
                    member.task, member.sent = task, time.monotonic()
                    member.awaited, member.kept = method.remote(*task.arguments)
            busy = {member.awaited: member for member in self._members if member.awaited is not None}
            ready, _ = ray.wait(list(busy), timeout=0.1)
            if ready and len(busy) > 2:  # many often end together
                ready, _ = ray.wait(list(busy), num_returns=len(busy), timeout=0)
            poll()
            for reference in ready:
                self._settle(busy[reference])

    def close(self) -> None:
        members, self._members = self._members, []
        for member in members if ray.is_initialized() else ():
            ray.kill(member.actor)

    def _recruit(self) -> None:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._size, self._counted = max(1, self._wanted()), time.monotonic()
            pending = [member for member in self._members if member.phase == "placing"]
            for member in pending[::-1][: max(0, len(self._members) - self._size)]:
                self._dismiss(member)
        while len(self._members) < self._size:
            options = _RemoteWorker.options(num_cpus=self._needs.cpus, num_gpus=self._needs.gpus)
            actor = options.remote(max(1, int(self._needs.cpus)), self._call_timeout, self._name)
            self._members.append(_Member(actor, actor.node.remote()))

    def _dismiss(self, member: _Member) -> None:
        self._members = [other for other in self._members if other is not member]
        ray.kill(member.actor)

    def _settle(self, member: _Member) -> None:
        reference, task, kept, seconds = member.awaited, member.task, member.kept, time.monotonic() - member.sent
        member.awaited = member.task = member.kept = None
        try:
            result = ray.get(reference)
        except exceptions.RayTaskError as error:
            if isinstance(error.cause, _DEATHS):  # of an argument, not of this actor
                raise LostData from error
            raise ClusterError(f"A worker failed:\n{error}") from error
        except _DEATHS as error:
            self._bury(member, task, error, seconds)
            return
        except exceptions.RayError as error:
            raise ClusterError(f"Ray could not run the job: {error}") from error
        if isinstance(result, SteinrayError):
            raise result
        if task:
            task.done(result, kept)
        elif member.phase == "placing":
            member.phase, member.node, member.awaited = "loading", result, member.actor.load.remote(self._spec)
            self._failed_starts = 0
        else:
            self._admit(member, result)

    def _admit(self, member: _Member, description: Description) -> None:
        if self.description and self.description.layout != description.layout:
            raise ModelError("The model has different parameters on different workers.")
        member.phase, self.description, self._load_crashes = "ready", self.description or description, 0
        _log.info("%s: an actor is ready on node %.8s", self._name, member.node)

    def _bury(self, member: _Member, task: Task | None, error: Exception, seconds: float) -> None:
        self._dismiss(member)
        self.deaths += 1
        # Ray declares an actor dead only once it knows why. Until then it is "unavailable", and nobody is blamed.
        out_of_memory = isinstance(error, exceptions.OutOfMemoryError)
        certain = out_of_memory or isinstance(error, exceptions.ActorDiedError)
        own_fault = certain and _is_alive(member.node)
        _log.warning("%s: lost an actor on node %.8s (%s); replacing it", self._name, member.node, type(error).__name__)
        if task:
            task.died(Death(own_fault, out_of_memory, seconds))
        elif member.phase == "loading":
            self._load_crashes += own_fault
            if self._load_crashes >= _MOST_LOAD_CRASHES:
                how = "ran out of memory" if out_of_memory else "crashed its process"
                raise ModelError(f"The model {how} while it was loading, {self._load_crashes} times in a row.")
        else:
            self._failed_starts += 1
            if self._failed_starts >= _MOST_FAILED_STARTS + self._size:
                raise ClusterError(f"Actors die as they start. Is this steinray installed on every node?\n{error}")
