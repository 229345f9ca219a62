"""Draws that stop short of the posterior's tails do not pass, though every chain agrees."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import steinray as sr
from method.bends import bent_ridge, exact_draws
from method.stepping import assert_accurate, evaluator_on, run_of, sample
from steinray._diagnostics.criteria import Window
from steinray._method.evaluation.density import Nearby
from steinray._method.mcmc import tail_probe
from steinray._models.base import Order


def ridge(x):
    return -(x[:, 0] ** 2) / 2 - ((x[:, 1] - x[:, 0] ** 2) / 0.2) ** 2 / 2


def ridge_gradient(x):
    across = (x[:, 1] - x[:, 0] ** 2) / 0.04
    return np.c_[2 * x[:, 0] * across - x[:, 0], -across]


def beyond(logp, seed, limit):
    """For independent draws from the ridge, with x₁ below `limit`."""
    rng = np.random.default_rng(seed)
    first = rng.normal(size=6000)
    first = first[first < limit][:4096]
    x = np.c_[first, first**2 + rng.normal(0, 0.2, len(first))]
    window = Window(x=tuple(x.reshape(32, 128, 2)), energy=tuple(-logp(x).reshape(32, 128)))
    return tail_probe.probe(evaluator_on(sr.LogDensity(logp, 2, vectorized=True)), window)[0]


@pytest.mark.parametrize("limit", [1, 1.5, 2, 2.3])
def test_a_tail_that_is_cut_off_is_found(limit):
    assert all(beyond(ridge, seed, limit)[0] > 0 for seed in range(5))


def test_exact_draws_are_seldom_doubted():
    assert sum(beyond(ridge, seed, np.inf).any() for seed in range(50)) <= 1


@pytest.mark.parametrize("outside", [-np.inf, -1e10])
def test_a_real_wall_is_not_doubted(outside):
    assert not beyond(lambda x: np.where(x[:, 0] < 1.5, ridge(x), outside), 0, 1.5).any()


def past_a_bend(bend, seed, last, wrapped=lambda density: density):
    density = wrapped(evaluator_on(bent_ridge(bend, 4)[0]))
    x = exact_draws(np.random.default_rng(seed), bend, 4096, 4, last)
    energy = density.points(x, Order.VALUE).energy
    return tail_probe.probe(density, Window(x=tuple(x.reshape(32, 128, 4)), energy=tuple(energy.reshape(32, 128))))[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("bend", "last"), [("kink", 1.8), ("late", 2.1)])
def test_a_ridge_that_bends_where_the_draws_end_is_followed(bend, last, seed):
    assert past_a_bend(bend, seed, last)[1] > 0
    assert not past_a_bend(bend, seed, np.inf).any()


def test_a_crest_is_followed_as_far_as_the_model_may_be_called():
    def refusing(density):
        def points(x, order):
            return density.points(np.where(x[:, 1:2] > 2.45, np.nan, x), order)

        return SimpleNamespace(points=points)

    assert past_a_bend("late", 0, 2.1, refusing)[1] > 0


@pytest.mark.parametrize(("has_prior", "calls"), [(True, 2), (False, 3)])
def test_a_probe_stays_near_the_prior_or_the_draws(has_prior, calls):
    model = bent_ridge("late", 2)[0] if has_prior else sr.LogDensity(ridge, 2, vectorized=True)
    nearby = Nearby(evaluator_on(model), np.array([[9, 0], [10, 1]]))
    assert np.isfinite(nearby.points(np.array([[11.0, 0], [0, 5], [0, 7]]), Order.VALUE).energy).sum() == calls


@pytest.mark.slow
@pytest.mark.parametrize(("bend", "seed"), [("kink", 1), ("late", 1), ("late", 5)])
def test_a_ridge_that_bends_in_its_tail_is_not_verified_without_that_tail(bend, seed):
    """The chains stop at the bend, with half the true sd or less. Learnt coordinates can hide that they do."""
    model, sd = bent_ridge(bend, 3)
    result = sample(model, seed=seed, emulate=False)
    found = result.summary().iloc[0]  # so long a tail leaves a large standard error, of which the verdict warns
    assert result.verdict.status == "unverified" or found.sd + 2 * found.mcse_sd > 0.9 * sd


@pytest.mark.slow
def test_a_thin_curved_ridge_is_filled_to_its_ends():
    result = sample(sr.LogDensity(ridge, 2, grad=ridge_gradient, vectorized=True))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], [0, 1], [1, 2.04**0.5])


@pytest.mark.slow
def test_the_verdict_says_when_draws_stop_short():
    """Whether a run's own draws fall short depends on the processor's rounding, so these are cut off on purpose."""
    run = run_of(sr.LogDensity(ridge, 2, grad=ridge_gradient, vectorized=True), seed=1)
    while not (run.state.chains and run.state.chains.best):
        run.step()
    chains = run.state.chains
    for limit, told in ((1.5, True), (np.inf, False)):
        best = replace(chains.best, beyond=beyond(ridge, 0, limit))
        run.state = replace(run.state, chains=replace(chains, best=best))
        assert any("stop short in a tail of x[0]" in reason for reason in run.result().verdict.reasons) == told
