"""A window whose sd is the doing of one chain's stay in a tail is no result."""

from dataclasses import replace

import numpy as np
import pytest

import steinray as sr
from method.stepping import evaluator_on, run_of
from steinray._diagnostics.criteria import Window
from steinray._method.mcmc import checking
from steinray._method.mcmc.schedule import Refit, Stop, decide
from steinray._settings import Settings


def window_with(stay, place):
    """Independent draws of a lognormal, but that one chain stays at `place` on the log scale."""
    x = np.random.default_rng(0).normal(0, 0.7, (64, 128, 1))
    x[10 : 10 + stay, 5] = place
    return Window(tuple(x / 0.7), tuple(np.exp(x)), tuple((x[..., 0] / 0.7) ** 2 / 2))


@pytest.mark.parametrize(("stay", "place", "rests"), [(0, 0, False), (12, 3, True), (2, 6, False), (30, 0.5, False)])
def test_only_a_long_stay_far_out_counts(stay, place, rests):
    assert checking.rests_on_one_stay(window_with(stay, place)) == rests


@pytest.mark.parametrize(("stay", "decision"), [(0, Stop), (12, Refit)])
def test_such_a_window_meets_the_criteria_and_is_followed_by_another(stay, decision):
    model = sr.Likelihood(lambda p: np.zeros(len(p["a"])), {"a": "lognormal(0, 0.7)"}, vectorized=True)
    run, density = run_of(model, seed=0), evaluator_on(model)
    while not (run.state.chains and run.state.chains.window):
        run.step()
    chains = replace(run.state.chains, window=window_with(stay, 3)).scheduled(has_passed=True)
    checked = checking.check_window(density, Settings(), chains, probe_tails=False)
    assert not checked.best.faults(Settings())
    assert isinstance(decide(checked.schedule, checked.facts(density.description)), decision)
