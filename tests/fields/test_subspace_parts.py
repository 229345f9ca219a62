"""The parts of the subspace solver, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

import steinray as sr
from method import bends
from method.stepping import evaluator_on
from steinray._diagnostics.criteria import Window
from steinray._method.subspace import chains, informed, mass, moves, reach, surrogate
from steinray._method.subspace.checks import FieldCheck
from steinray._method.subspace.rounds import Solver
from steinray._settings import Settings


def solver_of(forward, jacobian, data, d, noise):
    return Solver(
        evaluator_on(sr.InverseProblem(forward, data, sr.Gaussian(np.zeros(d), sd=1), noise, jacobian=jacobian)), 0
    )


@pytest.mark.parametrize("m", [10, 300])  # whole Jacobians, and sketches
def test_the_subspace_is_that_of_the_mean_curvature(m):
    rng, d = np.random.default_rng(0), 250
    inner, outer = rng.normal(size=(40, d)) / d**0.5, rng.normal(size=(m, 40)) * 0.8 ** np.arange(40)

    def jacobian(x):
        return outer @ (np.cos(inner @ x)[:, None] * inner)

    solver, x = solver_of(lambda x: outer @ np.sin(inner @ x), jacobian, np.zeros(m), d, 0.1), rng.normal(size=(16, d))
    subspace = informed.subspace_at(solver, rng, x, 32)[0]
    mean = np.mean([jacobian(each).T @ jacobian(each) for each in x[subspace.at]], 0) / 0.1**2
    found = subspace.basis.T * subspace.eigenvalues @ subspace.basis
    assert np.linalg.norm(found - mean, 2) < 0.05
    np.testing.assert_allclose(subspace.basis @ subspace.basis.T, np.eye(len(subspace.basis)), atol=1e-10)


def banana(d=20):
    """x₀ + x₁²/2 is seen with noise 0.3. Also a function that draws from the posterior exactly."""
    solver = solver_of(lambda x: [x[0] + x[1] ** 2 / 2], lambda x: np.r_[1, x[1], np.zeros(d - 2)][None], [1], d, 0.3)

    def exact(rng, n):
        grid, x = np.linspace(-5, 5, 20_001), rng.normal(size=(n, d))
        density = stats.norm.pdf(grid) * stats.norm.pdf(1 - grid**2 / 2, scale=1.09**0.5)
        x[:, 1] = rng.choice(grid, n, p=density / density.sum())
        x[:, 0] = (1 - x[:, 1] ** 2 / 2) / 1.09 + x[:, 0] * (0.09 / 1.09) ** 0.5
        return x

    return solver, exact


@pytest.mark.parametrize("driver", ["model", "surrogate", "a wrong surrogate"])
def test_a_move_leaves_the_posterior_invariant(driver):
    (solver, exact), rng = banana(), np.random.default_rng(0)
    start = solver.gradients(exact(rng, 1000))
    subspace = informed.subspace_at(solver, rng, start.x[:32], 32)[0]
    state = replace(chains.begin(solver, subspace, start, None), samples=None, step=0.4)
    if driver == "a wrong surrogate":
        state = replace(state, surrogate=replace(state.surrogate, offset=state.surrogate.offset + 0.3))
    state = replace(state, surrogate=None) if driver == "model" else state
    for _ in range(3):
        state = chains.transition(solver, rng, subspace, state)[0]
    assert (state.points.x != start.x).any(1).mean() > 0.7
    for quantity in (lambda x: x[:, 0], lambda x: x[:, 1], lambda x: x[:, 5], lambda x: x[:, 0] + x[:, 1] ** 2 / 2):
        assert stats.ks_2samp(quantity(state.points.x), quantity(exact(rng, 20_000))).pvalue > 0.002


def test_both_rounds_of_a_pair_leave_the_posterior_invariant(monkeypatch):
    """The model is far from linear, and the surrogate's error varies by some sds, so each term of the ratio counts.

    Independent draws stand in for the trajectories, so that the points can be many.
    """
    rng, grid, n = np.random.default_rng(0), np.linspace(-5, 5, 20_001), 400_000
    model = sr.InverseProblem(np.exp, [1.5], sr.Gaussian(np.zeros(1), sd=1), 0.5, vectorized=True)
    solver, density = Solver(evaluator_on(model), 0), stats.norm.pdf(grid) * stats.norm.pdf(np.exp(grid), 1.5, 0.5)
    start = solver.values(rng.choice(grid, (n, 1), p=density / density.sum()))
    subspace = informed.subspace_at(solver, rng, start.x[:32], 32)[0]
    state = chains.begin(solver, subspace, start.take(np.arange(32)), None)
    wrong = replace(
        state.surrogate, offset=state.surrogate.offset + 0.6, slopes=state.surrogate.slopes + subspace.basis
    )
    state = replace(state, points=start, samples=None, surrogate=wrong)

    def independent(*arguments):
        x, y = arguments[-1], rng.normal(0, 0.7, (n, 1))
        return moves.Proposal(y, (x**2 - y**2)[:, 0] / 2 / 0.7**2, *[np.empty(0)] * 3)

    monkeypatch.setattr(moves, "by_surrogate", independent)
    first = chains.transition(solver, rng, subspace, state)[0]
    second = chains.transition(solver, rng, subspace, first)[0]
    assert (first.ends.waiting & (second.points.energy != start.energy)).mean() > 0.02
    for before, after in ((start, first.points), (first.points, second.points)):
        cuts = np.quantile(start.x, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
        crossings = (after.x > cuts).astype(int) - (before.x > cuts)
        assert (abs(crossings.sum(0)) < 3.5 * abs(crossings).sum(0) ** 0.5).all()


def test_a_chain_soon_leaves_a_point_that_the_surrogate_underrates():
    """The ridge is shifted by 6 widths, so plain trajectories would hardly ever leave."""
    rng, row = np.random.default_rng(0), np.eye(1, 4)
    solver, x = solver_of(lambda x: x[:1], lambda x: row, [0], 4, 0.01), rng.normal(size=(200, 4)) * [0.01, 1, 1, 1]
    subspace = informed.subspace_at(solver, rng, x[:32], 32)[0]
    state = replace(chains.begin(solver, subspace, solver.gradients(x), None), samples=None)
    state = replace(state, surrogate=replace(state.surrogate, offset=state.surrogate.offset + 0.06))
    before = solver.evaluator.spent.rounds
    for _ in range(8):
        state = chains.transition(solver, rng, subspace, state)[0]
    assert solver.evaluator.spent.rounds - before == 8
    assert (state.points.x[:, 3] != x[:, 3]).mean() > 0.9
    assert stats.kstest(state.points.x[:, 0], "norm", (0, 0.01)).pvalue > 0.002


def test_the_surrogate_learns_a_curved_model_from_its_gradients():
    (solver, exact), rng = banana(), np.random.default_rng(0)
    points, fresh = solver.values(exact(rng, 32)), solver.values(exact(rng, 200))
    subspace = informed.subspace_at(solver, rng, points.x, 32)[0]
    fitted = surrogate.fit(solver, subspace, surrogate.GradientSamples.of(subspace), points)
    predicted, terms = fitted.at(a := fresh.x @ subspace.basis.T)
    assert (predicted - fresh.predicted).std() < 0.1 * (fresh.x[:, 1] ** 2 / 2).std()
    measured = [(fitted.at(a + step)[0] - fitted.at(a - step)[0])[:, 0] / 0.02 for step in 0.01 * np.eye(a.shape[1])]
    np.testing.assert_allclose(fitted.pull_back(terms, np.ones((200, 1))), np.transpose(measured), atol=0.01)
    np.testing.assert_allclose(fitted.jacobian(terms, slice(1, 2))[:, 0, 0], measured[1], atol=0.01)


def test_the_mass_matrix_finds_what_the_curvature_has_wrong():
    rng, k = np.random.default_rng(0), 30
    axis = stats.ortho_group.rvs(k, random_state=0)[0]
    covariance = np.eye(k) + 8 * np.outer(axis, axis)
    x = rng.multivariate_normal(np.ones(k), covariance, 400)
    subspace = informed.Subspace(np.eye(k), np.zeros(k), 0, *[np.empty(0)] * 4)
    found = mass.by_draws(subspace, x, (x - 1) @ np.linalg.inv(covariance))
    np.testing.assert_allclose(np.linalg.eigvalsh(found.inverse @ covariance @ found.inverse.T), 1, rtol=0.25)
    np.testing.assert_allclose(found.mean, 1, atol=0.05)


def window_of(draws):
    return Window(tuple(draws[:, :, :1]), tuple(draws))


def test_very_many_good_numbers_pass_and_one_bad_one_does_not():
    rng, settings = np.random.default_rng(0), Settings()
    draws = rng.standard_normal((24, 64, 5000))
    assert FieldCheck.of(window_of(draws)).shortfall(settings) < 1
    for bad in (draws[:, :, 0] + rng.standard_normal(64), draws[:, :, 0] * np.exp(rng.standard_normal(64))):
        check = FieldCheck.of(window_of(np.concatenate([draws[:, :, :500], bad[:, :, None]], 2)))
        assert check.shortfall(settings) > 1
        assert check.between.argmax() == 500
    assert FieldCheck.of(window_of(draws[:12, :, :500].repeat(2, 0))).shortfall(settings) > 1


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize(("noise", "has_plateau"), [(0.03, True), (0.01, False)])
def test_the_probe_weighs_a_plateau_that_the_draws_have_missed(noise, has_plateau, follows):
    rng, row = np.random.default_rng(0), sparse.eye_array(1, 5)
    solver = solver_of(lambda x: np.tanh(3 * x[:1]), lambda x: row * 3 / np.cosh(3 * x[0]) ** 2, [0.9], 5, noise)
    grid = np.linspace(-6, 6, 100_001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(np.tanh(3 * grid), 0.9, noise)
    x = rng.standard_normal((2000, 5))
    x[:, 0] = rng.choice(grid[grid < 0.75], 2000, p=density[grid < 0.75] / density[grid < 0.75].sum())
    found = reach.Probe(solver, solver.values(x[:64]), np.eye(2, 5), x[:, :2]).beyond(rng, 1000, follows=follows)
    missed = density[grid > x[:, 0].max()].sum() / density.sum()
    assert list(found) == [pytest.approx(missed * has_plateau, rel=0.5), 0]


@pytest.mark.parametrize("repeats", [1, 600])  # of the observation. Points keep no prediction as long as the second
@pytest.mark.parametrize("last", [2.1, 2.3])
@pytest.mark.parametrize("seed", range(3))
def test_the_probe_follows_a_ridge_that_bends_where_the_draws_end(seed, last, repeats):
    rng, noise, bend = np.random.default_rng(seed), bends.NOISE * repeats**0.5, bends.BENDS["late"]
    solver = solver_of(lambda x: np.full(repeats, x[0] + bend(x[1])), None, np.zeros(repeats), 5, noise)
    x, missed = bends.exact_draws(rng, "late", 2000, 5, last), bends.masses("late")[last < bends.GRID].sum()
    probe = reach.Probe(solver, solver.values(x[:64]), np.eye(3, 5), x[:, :3])
    assert list(probe.beyond(rng, 1000, follows=True)) == [0, pytest.approx(missed, rel=0.6), 0]


@pytest.mark.parametrize("seed", range(10))
def test_the_probe_does_not_doubt_exact_draws_of_a_curved_ridge(seed):
    rng, (solver, exact) = np.random.default_rng(seed), banana()
    x = exact(rng, 2000)
    assert not reach.Probe(solver, solver.values(x[:64]), np.eye(3, 20), x[:, :3]).beyond(rng, 1000, follows=True).any()
