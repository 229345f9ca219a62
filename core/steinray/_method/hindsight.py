"""What a result keeps so that its fit can be judged: the data, predictions at some draws, and draws of the prior.

None of it calls a user's model, or takes a random number from the run's generator.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from steinray._diagnostics.criteria import most_predicted
from steinray._method.emulation.check import MOST_ERROR
from steinray._method.emulator.density import Emulator
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.outcome import emulation_drawn, window_drawn
from steinray._method.state import State
from steinray._models.base import Description, Target
from steinray._models.calls import CallLog
from steinray._models.series import Series
from steinray._results.fit import Fit
from steinray._results.result import Result
from steinray._types import Array

_PRIOR_DRAWS, _MOST_PRIOR_NUMBERS = 500, 2**18


def _series(emulator: Emulator | None, values: Array, given: Array, seed: int, target: Target) -> tuple[Series, ...]:
    """`given` are the predictions, or with an emulator, the points at which it is to make them."""
    with np.errstate(all="ignore"):
        predicted = emulator.predictions(given) if emulator else given
        return target.series(values, predicted, np.random.default_rng(seed))


def _computed_series(values: Array, seed: int, target: Target) -> tuple[Series, ...]:
    with np.errstate(all="ignore"):
        return _series(None, values, target.model_function(values, CallLog(), np.arange(len(values))), seed, target)


def _prior(seed: int, target: Target) -> Array:
    """A Latin hypercube, so that an independent prior's draws are its evenly spaced quantiles."""
    d = target.description.dimension
    count = max(1, min(_PRIOR_DRAWS, _MOST_PRIOR_NUMBERS // d))
    z = np.tile(ndtri((np.arange(count) + 0.5) / count)[:, None], d)
    with np.errstate(all="ignore"):
        return target.to_user(np.random.default_rng(seed).permuted(z, axis=0))


def _chosen(state: State, description: Description, emulated: bool) -> tuple[Array, Array, Array] | None:
    """Some draws' numbers in their chains, their values, and their predictions or, if `emulated`, their points.

    The last two are (chains, draws, ...).
    """
    window, most = window_drawn(state)[0], most_predicted(description.observations)
    if window and emulated:
        count = min(len(window), max(1, most // len(window.x[0])))
        at = np.linspace(len(window) - 1, 0, count).astype(int)[::-1]
        values, given = (np.stack([rows[i][:most] for i in at], 1) for rows in (window.values, window.x))
        return at, values, given
    if window and window.predicted:
        at, given = np.array(window.predicted_at), np.stack(window.predicted, 1)
        return at, np.stack([window.values[i][: len(given)] for i in at], 1), given
    if window or not state.ensemble or state.latest is not state.ensemble.points.values:
        return None
    points = state.ensemble.points.take(np.arange(min(most, len(state.ensemble.points))))
    given = points.x if emulated else points.predicted
    return (np.arange(len(points)), points.values[None], given[None]) if given.shape[1] else None


def _fit(evaluator: Evaluator, state: State, seed: int) -> Fit:
    description, emulation, best = evaluator.description, emulation_drawn(state), state.best_call
    emulator = emulation.emulator if emulation else None
    kept = description.outputs or state.population
    if (kept or description.own_arithmetic) and (
        chosen := _chosen(state, description, emulator is not None or not kept)
    ):
        at, values, given = chosen[0], *(array.reshape(-1, array.shape[2]) for array in chosen[1:])
        job = partial(_series, emulator, values, given, seed) if kept else partial(_computed_series, values, seed)
        return Fit(evaluator.apply([job], timed=False)[0], at)
    values, given = (best.values, best.predicted) if best else (state.optima.values[:0], np.empty((0, 0)))
    series = evaluator.apply([partial(_series, None, values, given, seed)], timed=False)[0]
    return Fit(tuple(replace(each, replicated=None, log_likelihood=None) for each in series), np.empty(0, int))


def learning_curve(state: State) -> dict[str, Any] | None:
    """The emulator's bound against its calls."""
    if (population := state.population) and not population.is_exact:
        bounds = [[calls, outcome.bound] for calls, outcome in population.trials if np.isfinite(outcome.bound)]
        before = len(bounds) - population.checked
        return {"expected": bounds[:before], "checked": bounds[before:], "limit": MOST_ERROR}
    if not (emulation := emulation_drawn(state)):
        return None
    found = [(len(emulation.calls), emulation.checks[-1].bound)] if emulation.checked else []
    expected, checked = (
        [[int(calls), float(bound)] for calls, bound in pairs if np.isfinite(bound)]
        for pairs in (emulation.progress, found)
    )
    return {"expected": expected, "checked": checked, "limit": MOST_ERROR}


def with_hindsight(result: Result, evaluator: Evaluator, state: State) -> Result:
    """For a run that has ended, while its workers are still at hand."""
    description, seed, window = evaluator.description, result.settings["seed"] or 0, window_drawn(state)[0]
    if state.stop_reason == "max_seconds" and not window:  # every worker may still be in a call that has hung
        return result
    prior = evaluator.apply([partial(_prior, seed)], timed=False)[0] if description.has_prior else None
    return replace(
        result,
        _fit=_fit(evaluator, state, seed) if description.observations else None,
        _prior=None if prior is None else description.layout.split(prior),
        _log_density=-np.array(window.energy).T if window else None,
        _learning=learning_curve(state),
    )
