"""At the end of a run: whether the model fits the data, and whether its prior lets it."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._diagnostics.priors import prior_warnings
from steinray._method.evaluation.evaluator import BudgetSpent, Evaluator
from steinray._method.outcome import unconstrained_draws
from steinray._method.state import State
from steinray._models.base import Order, Points, Target
from steinray._types import Array

_MOST_DRAWS = 4000  # which give a sd to about 2%


def _best_call(evaluator: Evaluator, state: State) -> Points | None:
    """With its whole prediction, which costs one call if predictions are too long to be kept."""
    if not evaluator.description.observations:
        return None
    if chains := state.chains:
        calls = chains.warp.unwarped(chains.points) if chains.warp else chains.points
    elif state.field_chains:
        calls = state.field_chains.points
    elif state.emulation:
        calls = state.emulation.calls
    elif state.population and (drawn := state.population.points):
        return drawn.take(drawn.energy.argmin(0, keepdims=True))
    else:
        return None
    best = calls.take(calls.energy.argmin(0, keepdims=True))
    try:
        return best if evaluator.description.outputs else evaluator.points(best.x, Order.PREDICTION)
    except BudgetSpent:
        return None


def _warnings(best: Points | None, draws: Array, target: Target) -> list[str]:
    with np.errstate(all="ignore"):
        of_fit = target.fit_warnings(best.x, best.predicted) if best and np.isfinite(best.energy[0]) else []
        return of_fit + prior_warnings(target, draws)


def criticised(evaluator: Evaluator, state: State, *, may_call: bool = True) -> State:
    """The state, with warnings for the verdict."""
    if not (evaluator.description.has_prior and len(draws := unconstrained_draws(state))):
        return replace(state, critique=(), best_call=None)
    best = _best_call(evaluator, state) if may_call or evaluator.description.outputs else None
    job = partial(_warnings, best, draws[:: 1 + len(draws) // _MOST_DRAWS])
    return replace(state, critique=tuple(evaluator.apply([job], timed=False)[0]), best_call=best)
