"""What runs inside one actor. It holds the model and nothing else, so any actor can take any task."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from steinray._errors import SteinrayError
from steinray._jobs.specs import Spec
from steinray._models.base import Description, Frame, Order, Points, Target
from steinray._models.calls import CallLog, Failure, Tally
from steinray._models.external.answers import Answers, sharing_answers
from steinray._models.memo import Call, Memo
from steinray._threads import one_thread
from steinray._types import Array
from steinray_workers._prints import CappedPrints
from steinray_workers._watchdog import Watchdog, prepare_process

# JAX ignores all of these but the last.
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *("NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS", "PJRT_NPROC"),
)

# Seconds. A task's calls reach the archive only when it returns. So one that has run this long returns before its next
# call, and is sent again with the calls that it has made.
LONGEST_TASK = 0.75


class _Paused(Exception):
    pass


@dataclass(frozen=True)
class Evaluated:
    """What a task of points gives. `points` is None if it paused, or met an error."""

    calls: list[Call]
    points: Points | None = None
    tally: Tally = field(default_factory=Tally)
    seconds: float = 0.0  # with those of the calls that it recalled
    error: SteinrayError | None = None


def _answers_of(first: list[Any]) -> Answers:
    try:
        return ray.get(first[0]) if first else {}
    except ray.exceptions.RayError:  # that actor died, so this one asks for itself
        return {}


class Worker:
    """The user's errors are returned, not raised, so that they reach the coordinator without Ray's wrapping."""

    _target: Target

    def __init__(self, threads: int, call_timeout: float | None, name: str, variables: dict[str, str]) -> None:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)) | variables)
        # JAX would take three quarters of a GPU's memory at once, and actors may share one.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        threadpool_limits(threads)
        prepare_process()
        self._prints = CappedPrints()
        self._watchdog, self._call_timeout, self._name = Watchdog(self._prints.stderr), call_timeout, name

    def __repr__(self) -> str:
        """Ray puts this before each line that the model prints."""
        return getattr(self, "_name", "worker")

    def node(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    def load(self, spec: Spec, timeout: float | None, first: list[Any]) -> tuple[Description | SteinrayError, Answers]:
        """`first` holds the reference to the first actor's answers. In a list, Ray does not wait for it."""
        if timeout:
            self._watchdog.arm(timeout)
        try:
            with sharing_answers(partial(_answers_of, first)) as answers:
                self._target = spec.load()._target()
        except SteinrayError as error:
            return error, {}
        finally:
            self._watchdog.disarm()
        return self._target.description, answers

    def evaluate(
        self, x: Array, order: Order, frame: Frame, points: list[bytes], round: int, known: list[Call]
    ) -> tuple[Any, Array | None]:
        """An `Evaluated`, and the points' curvature."""
        made: list[Call] = []
        memo, began = Memo(points, round, known, made.extend), time.perf_counter()

        def before_call(count: int) -> None:
            if made and time.perf_counter() - began > LONGEST_TASK:
                raise _Paused
            if self._call_timeout:
                self._watchdog.arm(self._call_timeout * count)

        log = CallLog(before_call, self._watchdog.disarm if self._call_timeout else None, memo)
        try:
            evaluated, tally, curvature = frame.evaluate(self._target, x, order, log)
        except _Paused:
            return Evaluated(made), None
        except SteinrayError as error:
            return Evaluated(made, error=error), None
        return Evaluated(made, evaluated, tally, time.perf_counter() - began + memo.seconds_recalled), curvature

    def reject(self, x: Array, order: Order, what: str) -> tuple[Any, Array | None]:
        """What `evaluate` gives, for one point at which the model cannot be called and survive."""
        with np.errstate(all="ignore"):
            values = self._target.to_user(x)
        tally = Tally(calls=1, broken=1, broken_examples=(Failure(values[0], what),))
        description = self._target.description
        return Evaluated([], Points.rejected(x, values, description.width(order)), tally), description.empty_curvature(
            1, order
        )

    def ask(self, method: str, batch: Any) -> tuple[Any, None]:
        try:
            with np.errstate(all="ignore"):
                return getattr(self._target, method)(batch), None
        except SteinrayError as error:
            return error, None

    def run(self, function: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[Any, Any]:
        with one_thread(), np.errstate(all="ignore"):
            return function(*arguments)
