"""The search of a black box, and the rule that says when it has seen enough."""

import numpy as np
import pytest

import steinray as sr
from method.stepping import evaluator_on, run_of, sample
from steinray._method.start.coverage import Coverage
from steinray._method.start.thrifty import candidates, quadratic, search
from steinray._models.base import Order


def optima_of(model, seed):
    run = run_of(model, seed=seed)
    while not run.state.emulation:
        run.step()
    return run.state.optima


@pytest.mark.parametrize("seed", range(5))
def test_a_simulators_mirror_image_is_found(seed):
    t = np.linspace(0.2, 6, 12)

    def forward(p):
        return np.exp(-p["a"] * t) + np.exp(-p["b"] * t)

    prior = {"a": "lognormal(0.3, 1)", "b": "lognormal(-0.7, 1)"}
    optima = optima_of(sr.InverseProblem(forward, forward({"a": 2, "b": 0.3}), prior, 0.01), seed)
    np.testing.assert_allclose(optima.values[:2], [[2, 0.3], [0.3, 2]], rtol=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_densitys_optimum_and_curvature_are_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(1, 7))
    factor = (np.eye(d) + np.tril(rng.normal(0, 1, (d, d)), -1)) * 10 ** rng.uniform(-4, 4, (d, 1))
    mean, inverse = factor @ rng.normal(0, 20, d), np.linalg.inv(factor)
    optima = optima_of(sr.LogDensity(lambda x: -((inverse @ (x - mean)) ** 2).sum() / 2, d), seed)
    assert optima.converged.tolist() == [True]
    np.testing.assert_allclose(inverse @ (optima.x[0] - mean), 0, atol=0.2)
    np.testing.assert_allclose(factor.T @ optima.hessians[0] @ factor, np.eye(d), atol=0.2)


@pytest.mark.parametrize("k", [1, 2, 3, 10, 11, 35])
def test_the_corners_hold_every_pair_of_inputs_low_and_high_in_all_four_ways(k):
    model = sr.InverseProblem(lambda x: x, np.zeros(k), sr.Gaussian(np.zeros(k), sd=1), 1)
    high = candidates.corners(np.random.default_rng(0), model._target().description) > 0
    assert len(high) <= 8
    assert all(len(set(zip(high[:, i], high[:, j], strict=True))) == 4 for i in range(k) for j in range(i))


@pytest.mark.parametrize(
    ("energy", "hits", "enough"),
    [
        ([0], [8], True),
        ([0, 500], [7, 1], True),  # a poor optimum is no rival
        ([0, 500], [2, 6], False),  # the best has been reached too seldom
        ([0, 1], [5, 3], False),  # a rival calls for more starts
        ([0, 1], [13, 3], True),
        ([0, 20, 21, 22], [13, 1, 1, 1], False),  # new rivals keep coming
    ],
)
def test_when_a_search_has_seen_enough(energy, hits, enough):
    assert Coverage(np.array(energy, float), np.array(hits), sum(hits), ceiling=30).enough == enough


def test_a_search_that_is_still_finding_optima_at_its_end_is_unverified(monkeypatch):
    monkeypatch.setattr(search, "_MOST_STARTS", 16)
    t = np.random.default_rng(0).uniform(0, 30, 12)
    model = sr.InverseProblem(lambda p: np.sin(p["w"] * t), np.sin(7.3 * t), {"w": "uniform(0, 20)"}, 0.1)
    result = sample(model)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "optima")
    assert "still finding new optima" in result.verdict.reasons[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height", [0.03, 0.3])
def test_the_ripples_of_a_solvers_noise_are_not_taken_for_optima(height, seed):
    (hessian,) = optima_of(sr.LogDensity(lambda x: -x @ x / 2 + height * np.sin(1e4 * x[0]), 2), seed).hessians
    np.testing.assert_allclose(np.diag(hessian) ** -0.5, 1, atol=0.3)


def regression(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(100, 2))
    data = design @ [3, -2] + 0.05 * rng.normal(size=100)

    def logp(p):
        return -100 * np.log(p["sigma"]) - ((data - design @ p["beta"]) ** 2).sum() / p["sigma"] ** 2 / 2

    return sr.LogDensity(logp, {"beta": sr.Real(2), "sigma": sr.Positive()})


@pytest.mark.parametrize("seed", range(5))
def test_an_unknown_noise_makes_no_hill_on_the_way_to_a_regressions_optimum(seed):
    density = evaluator_on(regression(seed))
    start, end = np.array([[0, 0, np.log(3.6)]]), np.array([[3, -2, np.log(0.05)]])
    way = density.apply([lambda target: quadratic._on_the_way(target, start, end)])[0]
    assert (np.diff(density.points(np.r_[start, way], Order.VALUE).energy) < 0).all()
    assert np.diff(density.points(np.r_[start, (start + end) / 2], Order.VALUE).energy) > 0


@pytest.mark.parametrize("decades", [-6, 6])
def test_the_way_to_an_optimum_is_tried_at_the_pace_of_each_parameter(decades):
    start, end = np.zeros((1, 3)), np.array([[1, 1, decades * np.log(10)]])
    way = quadratic._on_the_way(regression(0)._target(), start, end)
    for shares in (way / end).T:
        assert np.diff(np.r_[0, np.sort(shares), 1]).max() < 0.4
