"""Which of a run's calls a later run can reuse."""

import numpy as np

from steinray._method.evaluation.archive import Archive
from steinray._method.evaluation.evaluator import fingerprints
from steinray._method.state import State
from steinray._models.memo import MODEL_FUNCTIONS, Call
from steinray._results.calls import ModelCalls
from steinray._types import Array

_MOST_CALLS = 2000  # an emulator takes fewer than this in each of its patches
_MOST_BYTES = 16 * 2**20  # of outputs, so that a result stays a file that can be mailed


def _of_emulation(state: State, archive: Archive) -> tuple[list[Call], Array, Array]:
    """The calls of its search, designs and checks, with their heights, and whether each is nearest to an optimum."""
    if not (state.emulation and np.isfinite(state.emulation.calls.energy).any()):
        return [], np.empty(0), np.empty(0, bool)
    points = state.emulation.calls.take(np.flatnonzero(np.isfinite(state.emulation.calls.energy)))
    marks = fingerprints(points.x, state.inputs)
    # A point's own call comes before its finite differences, and the archive gives the latest first.
    own = {call.point: call for call in archive.at(set(marks)) if call.function in MODEL_FUNCTIONS and call.output}
    rows = np.array([row for row, mark in enumerate(marks) if mark in own], int)
    nearest = np.zeros(len(rows), bool)
    for x, hessian in zip(state.optima.x, state.optima.hessians, strict=True) if len(rows) else ():
        nearest[((points.x[rows] - x) @ hessian * (points.x[rows] - x)).sum(1).argmin()] = True
    return [own[marks[row]] for row in rows], points.energy[rows] - points.energy.min(), nearest


def reusable_calls(state: State, archive: Archive) -> ModelCalls | None:
    """Those of the emulation, and then the latest of any others. None if there are none, or they cannot be reused."""
    if state.inputs is None:
        return None
    calls, heights, nearest = _of_emulation(state, archive)
    if not (state.emulation and state.plan.emulate):
        known = {call.inputs for call in calls}
        calls += [call for call in archive.latest_model_calls(_MOST_CALLS - len(calls)) if call.inputs not in known]
    if not calls:
        return None
    others = 0, len(calls) - len(heights)
    heights, nearest = np.pad(heights, others, constant_values=np.nan), np.pad(nearest, others)
    rows = np.argsort(heights, kind="stable")[: min(_MOST_CALLS, _MOST_BYTES // len(calls[0].output))]
    if not len(rows):
        return None
    inputs, outputs = (
        np.array([np.frombuffer(getattr(calls[row], part), "<f8") for row in rows]) for part in ("inputs", "output")
    )
    return ModelCalls(tuple(state.labels[i] for i in state.inputs), inputs, outputs, heights[rows], nearest[rows])
