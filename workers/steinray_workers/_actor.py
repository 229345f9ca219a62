"""What runs inside one actor. It holds the model and nothing else, so any actor can take any task."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from steinray._errors import SteinrayError
from steinray._jobs.specs import Spec
from steinray._models.base import Description, Order, Points, Target
from steinray._models.calls import CallLog, Failure, Tally
from steinray._threads import one_thread
from steinray._types import Array
from steinray_workers._watchdog import Watchdog, prepare_process

# JAX ignores all of these but the last.
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *("NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS", "PJRT_NPROC"),
)


class Worker:
    """The user's errors are returned, not raised, so that they reach the coordinator without Ray's wrapping."""

    _target: Target

    def __init__(self, threads: int, call_timeout: float | None, name: str) -> None:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
        threadpool_limits(threads)
        prepare_process()
        self._watchdog, self._name = Watchdog(call_timeout) if call_timeout else None, name

    def __repr__(self) -> str:
        """Ray puts this before each line that the model prints."""
        return getattr(self, "_name", "worker")

    def node(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    def load(self, spec: Spec) -> Description | SteinrayError:
        try:
            self._target = spec.load()._target()
        except SteinrayError as error:
            return error
        return self._target.description

    def evaluate(self, x: Array, order: Order, scale: Array | None) -> tuple[Any, Array | None]:
        """The points, their tally and their seconds; and their curvature."""
        log, began = CallLog(), time.perf_counter()
        if self._watchdog:
            log = CallLog(before_call=self._watchdog.arm, after_call=self._watchdog.disarm)
        try:
            points, tally, curvature = self._target.evaluate(x, order, scale, log)
        except SteinrayError as error:
            return error, None
        return (points, tally, time.perf_counter() - began), curvature

    def reject(self, x: Array, order: Order, what: str) -> tuple[Any, Array | None]:
        """What `evaluate` gives, for one point at which the model cannot be called and survive."""
        with np.errstate(all="ignore"):
            values = self._target.to_user(x)
        tally = Tally(calls=1, broken=1, broken_examples=(Failure(values[0], what),))
        description = self._target.description
        return (Points.rejected(x, values, description.outputs), tally, 0.0), description.empty_curvature(1, order)

    def ask(self, method: str, batch: Any) -> tuple[Any, None]:
        try:
            with np.errstate(all="ignore"):
                return getattr(self._target, method)(batch), None
        except SteinrayError as error:
            return error, None

    def run(self, function: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[Any, Any]:
        with one_thread(), np.errstate(all="ignore"):
            return function(*arguments)
