"""The moves that pilot chains tune on a cheap density."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import steinray as sr
from method.stepping import assert_accurate, evaluator_on, gaussian, run_of
from steinray._diagnostics import convergence
from steinray._method import checkpoint
from steinray._method.mcmc.moves import pilot
from steinray._method.numerics import mixtures
from steinray._models.base import Order


def tuned(density, rng, x):
    return pilot.tune(density, rng, x, x, mixtures.defensive(x.mean(0), np.cov(x.T), x[:0], np.empty(0)))[0]


def on_a_ridge(rng, count, width):
    """Exact draws of two uniform numbers, of which the sum is measured."""
    u = rng.random(2 * count)
    pairs = np.c_[u, rng.normal(1.3, width, len(u)) - u]
    return pairs[pairs[:, 1] < 1][:count]


def test_a_ridge_between_bounds_is_stretched_and_the_sweep_is_then_quick_and_exact():
    def logp(x):
        return -(((ndtr(x).sum(1) - 1.3) / 0.002) ** 2) / 2 - (x**2).sum(1) / 2

    def grad(x):
        return -(ndtr(x).sum(1, keepdims=True) - 1.3) / 0.002**2 * stats.norm.pdf(x) - x

    density, rng = evaluator_on(sr.LogDensity(logp, 2, grad=grad, vectorized=True)), np.random.default_rng(0)
    exact = ndtri(on_a_ridge(rng, 100_000, 0.002))
    sweep, points, draws = tuned(density, rng, exact[:128]), density.points(exact[:256], Order.GRADIENT), []
    assert sweep.stretch
    for _ in range(16):
        points = sweep.run(density, rng, points)
        draws.append(points.x)
    np.testing.assert_allclose(points.energy, -logp(points.x), atol=1e-6)
    assert convergence.by_parameter(convergence.esjd, np.array(draws)).min() > 0.7
    assert_accurate(np.concatenate(draws), exact.mean(0), exact.std(0))


def test_a_normal_is_not_stretched():
    rng = np.random.default_rng(0)
    assert not tuned(evaluator_on(gaussian(np.zeros(3), np.eye(3))), rng, rng.normal(size=(128, 3))).stretch


@pytest.mark.slow
def test_two_rates_whose_product_alone_is_known_are_verified_on_an_emulator():
    prior = dict.fromkeys("ab", "loguniform(1, 1e5)")
    model = sr.InverseProblem(lambda p: [np.log10(p["a"] * p["b"]) / 5], [1.3], prior, 0.002)
    run = run_of(model, seed=0)
    while not run.finished:
        run.step()
        run = run_of(model, checkpoint.loads(checkpoint.dumps(run.state)), seed=0)
    result, exact = run.result(), on_a_ridge(np.random.default_rng(0), 100_000, 0.002)
    assert run.state.emulation.chains.sweep.stretched
    assert result.verdict.status == "verified"
    assert result.stats.model_calls < 400
    assert_accurate(np.log10([result.draws["a"], result.draws["b"]]).T / 5, exact.mean(0), exact.std(0))
