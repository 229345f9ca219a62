"""Making a few old calls again, to learn whether the model is still the one that made them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from steinray._models.base import Target
from steinray._models.calls import CallLog
from steinray._models.memo import Call
from steinray._pool import Workers
from steinray._types import Array

RECHECKED = 2  # calls. One alone may lie where a change makes no difference
# Of an output's size. Another machine's rounding, as an adaptive solver passes it on, stays below this.
_TOLERANCE = 1e-8


def _output_at(inputs: Array, target: Target) -> Array:
    return target.model_function.whole_output(inputs, CallLog())


def changed_output(workers: Workers, calls: Sequence[Call]) -> str | None:
    """How the model's output now differs from that of `calls`, if it does. It makes each of them, in one round."""
    inputs = [np.frombuffer(call.inputs, "<f8") for call in calls]
    outputs = workers.ask("call", [partial(_output_at, each) for each in inputs], lambda: None)
    for call, now in zip(calls, outputs, strict=True):
        if change := difference(np.frombuffer(call.output, "<f8"), now.ravel(), _TOLERANCE):
            return f"{call.function} {change}"
    return None


def difference(then: Array, now: Array, tolerance: float) -> str | None:
    """How two outputs at one point differ, if they do."""
    if then.shape != now.shape:
        return f"gives {now.size} numbers, where it gave {then.size}"
    size = np.median(abs(then[np.isfinite(then)]))
    if (differs := ~np.isclose(now, then, rtol=tolerance, atol=tolerance * size, equal_nan=True)).any():
        return f"gives {now[differs][0]:.9g} at a point where it gave {then[differs][0]:.9g}"
    return None
