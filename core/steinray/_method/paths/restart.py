"""Searching again, when the run has learnt that its search was made in the wrong place."""

from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np
from scipy.special import expit, ndtr

from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.optima import Optima
from steinray._method.start.guesses import guessed
from steinray._method.state import State
from steinray._models.base import Points, Target
from steinray._settings import Settings
from steinray._types import Array


def first_points(evaluator: Evaluator, settings: Settings, state: State) -> Array:
    """The starts that a search adds to its own: the user's guesses, and what earlier searches found."""
    x = guessed(evaluator, settings.guess)
    return x if state.leads is None else np.r_[x, evaluator.apply([methodcaller("from_user", state.leads)])[0]]


def _again(evaluator: Evaluator, state: State, leads: Array) -> State:
    """`leads` are on the user's scale."""
    evaluator.scale, none = None, Optima.none(evaluator.description)
    state = replace(state, search=None, thrifty_search=None, emulation=None, ensemble=None, chains=None)
    return replace(state, optima=none, leads=leads)


_OFF_CENTRE = 0.25  # of a period. A mode that is nearer than this to the middle of its interval is far from the cut


def _turns(x: Array, target: Target) -> Array:
    circles = target.circles
    off_centre = (ndtr if target.description.has_prior else expit)(x[circles.columns]) - 0.5
    return np.where(abs(off_centre) > _OFF_CENTRE, off_centre, 0)


def with_circles_turned(evaluator: Evaluator, state: State, optimum: Points | None) -> State:
    """Cuts each periodic parameter opposite the first best `optimum` that a search finds."""
    if optimum is None or state.turns is not None or not evaluator.description.periodic:
        return state
    turns = evaluator.apply([partial(_turns, optimum.x[0])])[0]
    return replace(_again(evaluator, state, optimum.values) if turns.any() else state, turns=turns)


_BETTER = 3  # in U, below the best optimum. A converged start is never so far above the floor of its own basin
_MOST_RESTARTS = 2
_MOST_LEADS = 16  # of the old optima, best first


def led_by_optima(state: State) -> State:
    """The next search also starts from the optima of this one."""
    return replace(state, leads=state.optima.values[:_MOST_LEADS]) if len(state.optima.x) else state


def after_better_basin(evaluator: Evaluator, state: State, seen: Points) -> State | None:
    """If one of the points `seen` is well below every optimum, the search missed a basin, and may have missed more."""
    optima = state.optima
    if optima.energy is None or not optima.has_converged or state.inspection.rough:
        return None
    lowest = seen.energy.argmin()
    if state.restarts >= _MOST_RESTARTS or not seen.energy[lowest] < optima.energy[0] - _BETTER:
        return None
    leads = np.r_[seen.values[[lowest]], optima.values[:_MOST_LEADS]]
    return replace(_again(evaluator, state, leads), restarts=state.restarts + 1)
