"""The search of a black box, and the rule that says when it has seen enough."""

import numpy as np
import pytest

import steinray as sr
from method.stepping import regression, run_of, sample
from steinray._method.paths import emulated
from steinray._method.start.coverage import Coverage
from steinray._method.start.thrifty import candidates, images, noise_scale, search
from steinray._method.start.thrifty.gauss_newton import GaussNewtonStart
from steinray._models.base import Order
from steinray._models.calls import CallLog


def optima_of(model, seed):
    run = run_of(model, seed=seed)
    while not (run.state.emulation or run.state.ensemble or run.finished):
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


@pytest.mark.parametrize("seed", range(5))
def test_a_regression_with_unknown_noise_is_searched_in_a_few_steps(seed):
    model, best = regression(seed)
    run = run_of(model, seed=seed)
    while not run.state.emulation:
        leader = run.state.thrifty_search and run.state.thrifty_search.starts[0]
        run.step()
    ((found,), (hessian,)), offset = (run.state.optima.x, run.state.optima.hessians), run.state.optima.x[0] - best
    assert offset @ hessian @ offset < 0.1, found
    assert leader.scale.coordinate == 4
    assert leader.steps <= 8


@pytest.mark.parametrize("seed", range(5))
def test_a_noise_scale_is_told_from_one_hessian_and_its_step_lands_on_the_optimum(seed):
    rng = np.random.default_rng(seed)
    root, b, s, j = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(), seed % 4
    block, weight, order = root @ root.T, np.exp(-2 * s), np.insert(np.arange(3), j, 3)
    least = b @ block @ b / 2  # U = 50 s + exp(−2s) (least + bᵀ block b / 2)
    slope, misfit = weight * block @ b, 2 * weight * least
    hessian = np.block([[weight * block, -2 * slope[:, None]], [-2 * slope, 4 * misfit]])
    gradient = np.r_[slope, 50 - 2 * misfit][order]
    scale = noise_scale.find(gradient, hessian[order][:, order], gradient, np.full(4, 1e-12))
    assert (scale.coordinate, scale.rate) == (j, pytest.approx(-2))
    np.testing.assert_allclose(
        np.r_[b, s][order] + scale.steps[0], np.r_[0, 0, 0, np.log(least / 25) / 2][order], atol=1e-9
    )


def test_starts_that_end_along_one_curved_ridge_are_one_optimum():
    def forward(p):
        return [np.log(np.exp(2 * p["a"]) + np.exp(2 * p["b"]) + np.exp(2 * p["c"]))]

    model = sr.InverseProblem(forward, [0.5], dict.fromkeys("abc", "normal(0, 1)"), 1e-3)
    for seed in range(3):
        (values,) = optima_of(model, seed).values
        assert forward(dict(zip("abc", values, strict=True)))[0] == pytest.approx(0.5, abs=3e-3)


@pytest.mark.parametrize("seed", range(3))
def test_aliases_beside_a_free_direction_are_not_taken_for_one_ridge(seed):
    model = sr.InverseProblem(
        lambda p: [np.sin(p["a"]), np.cos(p["a"])], [0, -1], {"a": "normal(0, 2)", "free": "normal(0, 1)"}, 0.01
    )
    np.testing.assert_allclose(np.sort(optima_of(model, seed).values[:2, 0]), [-np.pi, np.pi], rtol=0.01)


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


def squared_slope(p):
    return -((p["a"] ** 2 - 4) ** 2 + (p["b"] - 1.5) ** 2 + 0.01) * 30 / p["s"] ** 2 - 60 * np.log(p["s"])


def exchangeable_rates(p):
    return -((np.log(p["a"] * p["b"] / 60) / 0.02) ** 2 + ((p["a"] + p["b"] - 23) / 0.1) ** 2 + (p["s"] - 1) ** 2) / 2


@pytest.mark.parametrize(
    ("logp", "kind", "expected"), [(squared_slope, sr.Real, [-2, 2]), (exchangeable_rates, sr.Positive, [3, 20])]
)
@pytest.mark.parametrize("seed", [0, 3])
def test_a_densitys_mirror_image_is_found(logp, kind, expected, seed):
    optima = optima_of(sr.LogDensity(logp, {"a": kind(), "b": kind(), "s": sr.Positive()}), seed)
    np.testing.assert_allclose(np.sort(optima.values[optima.mass > 0.1, 0]), expected, rtol=0.05)


def test_no_image_is_tried_far_outside_the_prior():
    prior = {"a": "lognormal(0, 1)", "b": "lognormal(1, 1)", "c": "lognormal(20, 1)"}
    target = sr.Likelihood(lambda p: 0.0, prior)._target()
    np.testing.assert_allclose(images.images_of(target, np.zeros((1, 3))), [[1, -1, 0]])


def test_only_a_converged_start_lends_its_curvature():
    run = run_of(regression(0)[0], seed=0)
    while not (found := run.state.thrifty_search) or len(found.starts) < 2:
        run.step()
    target, leader, point = regression(0)[0]._target(), found.starts[0], found.starts[1].point
    assert search._start_at(target, point, (leader,), corner=False).phase == "slopes"
    assert search._start_at(target, point, (leader.ended("stalled"),), corner=False).phase == "axes"


TIMES = np.linspace(0, 3, 15)


def tuned(width, *, with_jacobian=False, mechanism=1):
    """Its signal has the wrong sign unless `tuning` is near 7.3, so most starts turn the gain off."""
    wave = mechanism * np.sin(2 * TIMES)

    def forward(p):
        bump = np.exp(-(((p["tuning"] - 7.3) / width) ** 2))
        return p["level"] + 1e-3 * p["tuning"] + p["gain"] * (2 * bump - 1) * wave

    def jacobian(p):
        bump = np.exp(-((offset := (p["tuning"] - 7.3) / width) ** 2))
        return np.c_[np.ones(15), (2 * bump - 1) * wave, 1e-3 - 4 * offset / width * p["gain"] * bump * wave]

    prior = {"level": "normal(0, 1)", "gain": "loguniform(1e-8, 100)", "tuning": "uniform(0, 10)"}
    return sr.InverseProblem(forward, np.sin(2 * TIMES), prior, 0.1, jacobian=jacobian if with_jacobian else None)


@pytest.mark.parametrize("seed", range(3))
def test_a_rejected_fit_with_a_mechanism_switched_off_does_not_end_the_search(seed):
    _, gain, tuning = optima_of(tuned(0.25), seed).values[0]
    assert gain > 0.5
    assert tuning == pytest.approx(7.3, abs=0.5)


@pytest.mark.parametrize("with_jacobian", [False, True])
@pytest.mark.parametrize("mechanism", [0, 1])
def test_a_rejected_fit_costs_more_starts_only_if_an_idle_parameter_has_had_an_effect(mechanism, with_jacobian):
    reached = optima_of(tuned(1e-9, with_jacobian=with_jacobian, mechanism=mechanism), 0).starts.sum()
    assert (reached > 64) == mechanism


def start_at(target, *z, steps=1):
    def call(x):
        return target.evaluate(x, Order.PREDICTION, None, CallLog())[0]

    start = GaussNewtonStart.at(target, call(np.array([z], float)), explores=False)
    for _ in range(steps):
        start = start.told(target, call(start.asked), leads=True, hurries=True) if start.status == "active" else start
    return start


@pytest.mark.parametrize(("free", "shares"), [(0.1, True), (1, False)])
def test_an_optimums_linear_model_vouches_for_no_start_that_is_far_along_a_free_direction(free, shares):
    target = sr.InverseProblem(lambda x: x[:1], [0], sr.Gaussian(np.zeros(2), sd=1), 0.01)._target()
    assert start_at(target, 1, free).shares_basin(target, start_at(target, 0, 0)) == shares


def test_a_start_that_is_still_crossing_a_plateau_does_not_lie_on_anothers_ridge():
    target = sr.InverseProblem(lambda x: 1e-3 * x, [0, 0], sr.Gaussian(np.zeros(2), sd=1), 1)._target()
    assert not start_at(target, 3, 3).shares_basin(target, start_at(target, 0, 0))


@pytest.mark.parametrize("first", [-2, -1, 1, 2])
def test_a_start_whose_steps_fail_at_a_kink_has_stalled_and_so_counts_as_an_optimum(first):
    target = sr.InverseProblem(lambda x: 1 + abs(x - 0.3), [0], sr.Gaussian([0], sd=1), 0.1)._target()
    start = start_at(target, first, steps=100)
    assert start.status == "stalled"
    assert start.point.x[0, 0] == pytest.approx(0.3, abs=0.002)


def test_the_exact_search_starts_from_where_a_thrifty_one_stalled(monkeypatch):
    monkeypatch.setattr(emulated, "is_usable", lambda emulator: False)
    run = run_of(sr.InverseProblem(lambda x: 1 + abs(x - 0.3), [0], sr.Gaussian([0], sd=1), 0.1), seed=0)
    while not (run.state.search or run.finished):
        run.step()
    assert run.state.search.points.x[-1, 0] == pytest.approx(0.3, abs=0.002)
