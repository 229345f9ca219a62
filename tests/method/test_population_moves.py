"""Each move of a population keeps exact draws exact, and the check's bound covers an emulator that is wrong."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import softmax

import steinray as sr
from method.stepping import run_of
from steinray._method.population import check
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Emulator
from steinray._method.population.fit import fit_cells
from steinray._method.population.laplace import Precisions
from steinray._method.population.moves import Sampler
from steinray._models.base import Order
from steinray._models.calls import CallLog

CHAINS = 3000
MEMBER, TIMES = np.array([0, 0, 1]), np.array([0.5, 2, 1])
PRIOR = {"a": "normal(mu, 0.7) by g", "k": "lognormal(0, omega) by g", "mu": "normal(1, 0.5)"}
MODEL = sr.InverseProblem(
    lambda p: p["a"][:, MEMBER] * np.exp(-p["k"][:, MEMBER] * TIMES),
    [1.2, 0.1, 0.8],
    PRIOR | {"omega": "lognormal(-0.7, 0.3)", "sigma": "lognormal(-1.2, 0.4)"},
    "sigma",
    groups={"g": MEMBER},
    vectorized=True,
)


@pytest.fixture(scope="module")
def sampler():
    run = run_of(MODEL, seed=0, particles=64)
    while not (run.state.population and run.state.population.chains):
        run.step()
    learnt = run.state.population
    return Sampler(Blocks(MODEL._target()), learnt.cells, replace(learnt.tuning, chances=np.full(3, 1 / 3)))


@pytest.fixture(scope="module")
def weighted():
    """Draws of the prior, and their true likelihoods."""
    x = np.random.default_rng(0).standard_normal((400_000, 7))
    energy = MODEL._target().evaluate(x, Order.VALUE, None, CallLog())[0].energy
    return x, softmax((x**2).sum(1) / 2 - energy)


@pytest.mark.parametrize("move", ["newton", "jump", "carried", "followed", 0, 1, 2])
def test_a_move_keeps_the_posterior(sampler, weighted, move):
    (x, weights), rng = weighted, np.random.default_rng(1)
    step = getattr(sampler, move) if isinstance(move, str) else partial(sampler.centred, move)
    position = start = sampler.at(rng.choice(x, CHAINS, p=weights))
    with np.errstate(all="ignore"):
        for _ in range(10):
            position = step(rng, position)[0]
    assert (position.x != start.x).any(1).mean() > 0.9
    np.testing.assert_allclose(position.energy, sampler.at(position.x).energy, atol=1e-6)
    mean = weights @ x
    covariance = (x - mean).T * weights @ (x - mean)
    white = (position.x - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert abs(white.mean(0)).max() < 4 / CHAINS**0.5
    assert abs(white.T @ white / CHAINS - np.eye(7)).max() < 6.5 / CHAINS**0.5


@pytest.mark.parametrize("shift", [0.01, 0.05])
def test_the_bound_covers_the_error_of_a_shifted_emulator(sampler, weighted, shift):
    (x, weights), rng, target = weighted, np.random.default_rng(2), MODEL._target()
    cells = [replace(cell, weights=cell.weights.copy()) for cell in sampler.cells]
    cells[1].weights[len(cells[1].nodes)] += shift
    wrong = Sampler(sampler.blocks, tuple(cells), sampler.tuning)
    x, weights = x[:50_000], weights[:50_000] / weights[:50_000].sum()
    with np.errstate(all="ignore"):
        emulated = softmax((x**2).sum(1) / 2 - wrong.total(wrong.at(x)))
        probes = check.choose(wrong, rng, rng.choice(x, 2000, p=emulated), 100)
        found = check.outcome_of(wrong.blocks, probes, target.evaluate(probes.x, Order.VALUE, None, CallLog())[0], 1)
    error = (abs((emulated - weights) @ x) / np.sqrt(weights @ (x - weights @ x) ** 2)).max()
    assert 0.2 * shift < error < found.bound < 15 * error


def test_small_precisions_agree_with_lapack():
    rng = np.random.default_rng(3)
    roots, vectors = rng.normal(size=(5, 2, 2, 4)), rng.normal(size=(5, 2, 4))
    matrices = np.eye(4) + roots.swapaxes(2, 3) @ roots
    found = Precisions.of(matrices)
    np.testing.assert_allclose(found.lower, np.linalg.cholesky(matrices), atol=1e-12)
    np.testing.assert_allclose(found.solve(vectors), np.linalg.solve(matrices, vectors[..., None])[..., 0])
    np.testing.assert_allclose(found.colour(found.whiten(vectors)), vectors)


def test_probes_go_where_the_barrier_cuts_off_mass_that_the_trend_expects(sampler, weighted):
    (x, weights), rng = weighted, np.random.default_rng(3)
    draws = rng.choice(x, 2000, p=weights)
    gap = sampler.emulator.at(sampler.at(draws).values).gap[:, 1]
    reach = np.quantile(gap, 0.8) - 0.1**0.5  # the barrier passes 0.1 at a fifth of the draws, wherever the nodes lie
    cut = Sampler(sampler.blocks, (sampler.cells[0], replace(sampler.cells[1], reach=reach)), sampler.tuning)
    with np.errstate(all="ignore"):
        probes, usual = cut.at(check.choose(cut, rng, draws, 1000).x), sampler.at(draws).energy[:, 1]
    unbarred = probes.energy[:, 1] - probes.barrier[:, 1]
    assert ((probes.barrier[:, 1] > 0.1) & (unbarred < np.median(usual) + 5)).mean() > 1 / 3


@pytest.mark.parametrize("gaussian", [True, False])
@pytest.mark.parametrize("logged", [True, False])
def test_the_emulators_jacobian_is_that_of_its_predictions(sampler, gaussian, logged):
    blocks, rng = sampler.blocks, np.random.default_rng(4)
    cells = tuple(
        replace(
            cell,
            shape=replace(cell.shape, gaussian=gaussian),
            weights=0.1 * rng.standard_normal(cell.weights.shape),
            logged=np.full(len(cell.rows), logged),
        )
        for cell in sampler.cells
    )
    emulator, values = Emulator(blocks, cells), blocks.prior.to_user(rng.standard_normal((20, 7)))
    inputs, step = blocks.inputs(values), 1e-5 * rng.standard_normal(values.shape)
    up, down = (emulator.at(blocks.values_at(inputs + each)).predicted for each in (step, -step))
    expected = (emulator.at(values, with_jacobian=True).jacobian * step[:, blocks.reach]).sum(2)
    np.testing.assert_allclose((up - down) / 2, expected, rtol=1e-4, atol=1e-12)


def test_a_refit_learns_a_shape_again_only_where_the_earlier_one_misses(weighted):
    (x, weights), target = weighted, MODEL._target()
    calls = target.evaluate(np.random.default_rng(5).choice(x, 300, p=weights), Order.PREDICTION, None, CallLog())[0]
    fitted = partial(fit_cells, range(2), (calls.values, calls.predicted), calls.values, seed=0, target=target)
    good, other = (cell.shape for cell in fitted(()))
    too_smooth = replace(other, weights=np.full(3, -16.0), nugget=0.0)
    kept, learnt = (cell.shape for cell in fitted((good, too_smooth)))
    assert kept is good
    assert learnt.weights.max() > -10
