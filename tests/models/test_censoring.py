"""Censored observations under each noise model, against scipy.stats, finite differences and quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import steinray as sr
from models.probing import assert_is_quadrature, evaluate, numerical_gradient
from models.test_noise import CASES, COVARIANCE, CURVE, Y, decay, decay_jacobian, log_density, points, problem
from steinray._jobs.umbridge_spec import UMBridgeSpec
from steinray._models.base import Order
from steinray._models.likelihood.noise_spec import KINDS
from steinray._store.identity import identity_of

N = sr.noise
SIDES = np.array([1, 0, -1, 0, 0, -1, 1])


def censored_log_density(law, y, sides):
    at_or_above = law.logsf(y - 1) if hasattr(law.dist, "pmf") else law.logsf(y)
    return np.select([sides < 0, sides > 0], [law.logcdf(y), at_or_above], log_density(law, y))


def test_every_kind_of_noise_is_among_the_cases():
    assert set(KINDS.values()) <= {type(noise) for noise, _, _ in CASES.values()}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_scipys_and_the_gradient_is_exact(case):
    target = problem(case, censored=SIDES, jacobian=decay_jacobian)._target()
    z = points(target, 4) / 2
    got = evaluate(target, z, Order.CURVATURE)
    for row, values, energy in zip(z, got.points.values, got.points.energy, strict=True):
        p = target.description.layout.split(values)
        each = censored_log_density(CASES[case][2](decay({"a": p["a"], "k": p["k"]}), p), Y, SIDES)
        assert -energy == pytest.approx(each[~np.isnan(Y)].sum() + stats.norm.logpdf(row).sum(), rel=1e-9)
    assert got.points.smooth.all()
    np.testing.assert_allclose(got.points.gradient, numerical_gradient(target, z), rtol=1e-6, atol=1e-6)
    alone = evaluate(target, z[2:3], Order.CURVATURE)
    assert np.array_equal(alone.points.gradient[0], got.points.gradient[2])
    assert np.array_equal(alone.curvature[0], got.curvature[2])


def one_limit(noise, limit, side, mean):
    """U and its derivatives, where the prediction is `mean`, with a prior of log F that is standard normal."""
    model = sr.InverseProblem(
        lambda p: [p["f"]], [limit], {"f": f"lognormal({np.log(mean)}, 1)"}, noise, censored=[side], step=1e-8
    )
    return evaluate(model._target(), np.zeros((1, 1)), Order.CURVATURE)


EACH_KIND = [N.Normal(1), N.LogNormal(0.1), N.StudentT(1, 400), N.Laplace(1), N.Poisson(), N.NegativeBinomial(1e-3)]


@pytest.mark.parametrize("noise", EACH_KIND, ids=repr)
@given(decades=st.floats(-3, 9), side=st.sampled_from([-1, 1]))
def test_however_far_off_a_prediction_is_its_gradient_leads_back(noise, decades, side):
    got = one_limit(noise, 1000, side, 10**decades).points
    assert got.smooth[0]
    assert side * got.gradient[0, 0] <= 0
    assert got.energy[0] < 2 or side * got.gradient[0, 0] < 0


@pytest.mark.parametrize(
    ("noise", "law"),
    [(N.Poisson(), stats.poisson), (N.NegativeBinomial(1e-4), lambda f: stats.nbinom(1e4, 1 / (1 + f / 1e4)))],
)
@pytest.mark.parametrize(("side", "mean", "counts"), [(-1, 5000, range(1001)), (1, 10, range(1000, 1100))])
def test_a_tail_of_counts_that_underflows_is_still_their_sum(noise, law, side, mean, counts):
    energy = one_limit(noise, 1000, side, mean).points.energy[0] + stats.norm.logpdf(0)
    assert energy > 750
    assert energy == pytest.approx(-special.logsumexp(law(mean).logpmf(counts)), abs=1e-3)


@pytest.mark.parametrize("inside", [-4, -1, 0, 2])
def test_the_curvature_of_a_normal_tail_is_exact(inside):
    second = -np.diff(stats.norm.logcdf(inside + np.array([-1e-3, 0, 1e-3])), 2)[0] / 1e-6
    assert one_limit(1.0, 10 - inside, 1, 10).curvature[0, 0, 0] == pytest.approx(1 + 100 * second, rel=1e-4)


@pytest.mark.parametrize("noise", [N.LogNormal("s"), N.Normal(0, "s"), "s*F", N.NegativeBinomial("s")], ids=repr)
def test_a_prediction_of_zero_is_surely_below_a_limit(noise):
    prior = {"a": "lognormal(0, 1)", "s": "lognormal(0, 1)"}
    with_zero = sr.InverseProblem(lambda p: [0, p["a"]], [1, 3], prior, noise, censored=[-1, 0])
    without = sr.InverseProblem(lambda p: [p["a"]], [3], prior, noise)
    got, expected = (evaluate(model._target(), [[0.3, 0.1]], Order.CURVATURE) for model in (with_zero, without))
    assert got.points.smooth.all()
    assert got.points.energy == pytest.approx(expected.points.energy)
    assert got.curvature == pytest.approx(expected.curvature)


def test_under_a_covariance_a_limit_is_conditional_on_the_exact_values():
    sides, covariance = np.array([1, 0, 0, 0, 0, -1, 0]), 4 * (COVARIANCE - np.eye(7))  # a Markov chain's
    target = sr.InverseProblem(decay, Y, CURVE, covariance, censored=sides, jacobian=decay_jacobian)._target()
    z, exact, limits = points(target), [1, 2, 4, 6], [0, 5]
    got = evaluate(target, z, Order.GRADIENT).points
    gain = covariance[np.ix_(limits, exact)] @ np.linalg.inv(covariance[np.ix_(exact, exact)])
    sds = np.diag(covariance[np.ix_(limits, limits)] - gain @ covariance[np.ix_(exact, limits)]) ** 0.5
    for row, (a, k), energy in zip(z, got.values, got.energy, strict=True):
        f = decay({"a": a, "k": k})
        expected = stats.multivariate_normal(f[exact], covariance[np.ix_(exact, exact)]).logpdf(Y[exact])
        given_them = stats.norm(f[limits] + gain @ (Y - f)[exact], sds)
        expected += censored_log_density(given_them, Y[limits], sides[limits]).sum()
        assert -energy == pytest.approx(expected + stats.norm.logpdf(row).sum())
    np.testing.assert_allclose(got.gradient, numerical_gradient(target, z), rtol=1e-6)
    with pytest.raises(sr.InputError, match="censored observations 5 and 6 are correlated"):
        sr.InverseProblem(decay, Y, CURVE, covariance, censored=[0, 0, 0, 0, 0, -1, -1])


def test_flags_follow_labels_and_outputs():
    point, index = {"a": 9, "k": 1}, list("abcdefg")
    expected = problem("sd", censored=SIDES).evaluate(point).log_likelihood
    shuffled = pd.Series(np.where(np.isnan(Y), np.nan, SIDES), index).iloc[::-1]
    assert problem("sd", pd.Series(Y, index), censored=shuffled).evaluate(point).log_likelihood == expected
    both = sr.InverseProblem(
        lambda p: {"u": decay(p), "v": decay(p)}, {"u": Y, "v": Y}, CURVE, 1.5, censored={"v": SIDES}
    )
    assert both.evaluate(point).log_likelihood == pytest.approx(expected + problem("sd").evaluate(point).log_likelihood)


@pytest.mark.parametrize(
    ("data", "censored", "message"),
    [
        ([1, 2], [0], "censored must hold 2 flags"),
        ([1, 2], [0, 2], r"censored\[1\] is 2. Use 0 for an exact value"),
        ([1, 2], [0, np.nan], r"censored\[1\] is nan"),
        ([1, 2], [False, True], "do not say on which side"),
        ([1, 2], pd.Series([False, True], dtype="boolean"), "do not say on which side"),
        ([1, 2], ["<", ""], "must hold real numbers"),
        ([1, np.nan], [0, -1], r"data\[1\] is missing. Put the limit there"),
        ([1, 2], {"y": [0, 1]}, "data must be one with the same keys"),
        ({"y": [1], "z": [2]}, [0, 1], "censored must be a dict"),
        ({"case": [1]}, {"cases": [1]}, "Did you mean 'case'"),
    ],
)
def test_bad_flags_are_refused(data, censored, message):
    with pytest.raises(sr.InputError, match=message):
        sr.InverseProblem(decay, data, CURVE, 1, censored=censored)


def test_a_umbridge_job_takes_flags():
    job = {"kind": "umbridge", "url": "http://127.0.0.1:1", "name": "f", "data": [1, 2], "noise": 1}
    job |= {"prior": {"a": "normal(0, 1)"}}
    misfit = UMBridgeSpec(**job, censored=[0, 1]).load()._likelihood.energy(np.array([[1.0, 2]]), np.zeros((1, 1)))
    assert misfit == pytest.approx(np.log(2) - stats.norm.logpdf(0))
    with pytest.raises(sr.InputError) as caught:
        UMBridgeSpec(**job, censored=[0, 3]).load()
    assert caught.value.errors[0][0] == "model.censored"


def test_a_store_sees_each_change_of_censoring_and_nothing_else():
    def identity(limit, censored):
        return identity_of(problem("sd", np.r_[limit, Y[1:]], censored=censored)._target())

    first = [-1, 0, 0, 0, 0, 0, 0]
    assert identity(500, None).difference(identity(500, np.zeros(7))) is None
    assert identity(500, first).difference(identity(500, first)) is None
    for other in (identity(500, None), identity(600, first), identity(500, np.negative(first))):
        assert identity(500, first).difference(other) == "prior, bounds, data or noise"


LAWS = {
    "normal": ("s", lambda f, s: stats.norm(f, s)),
    "formula": ("0.1 + s*F", lambda f, s: stats.norm(f, 0.1 + s * f)),
    "lognormal": (N.LogNormal("s"), lambda f, s: stats.lognorm(s, scale=f)),
    "student": (N.StudentT("s", 3), lambda f, s: stats.t(3, f, s)),
    "laplace": (N.Laplace("s"), lambda f, s: stats.laplace(f, s)),
    "poisson": (N.Poisson(), lambda f, s: stats.poisson(f)),
    "negative binomial": (N.NegativeBinomial("s"), lambda f, s: stats.nbinom(1 / s, 1 / (1 + s * f))),
}


def clipped(law, t, seed):
    """Data about 20 exp(−t), of which some two fifths are at or below 2, or at or above 14."""
    y = law(20 * np.exp(-t), 0.3).rvs(random_state=np.random.default_rng(seed))
    return np.clip(y, 2, 14), 1.0 * (y >= 14) - (y <= 2)


@pytest.mark.parametrize("case", LAWS)
def test_the_true_model_gets_no_warning_of_fit_and_a_wrong_one_does(case):
    (noise, law), t = LAWS[case], np.linspace(0, 3, 400)
    prior, z = {"s": f"lognormal({np.log(0.3)}, 1)"}, np.zeros((1, 1))
    pooled = []
    for seed in range(5):
        y, sides = clipped(law, t, seed)
        target = sr.InverseProblem(np.exp, y, prior, noise, censored=sides)._target()
        assert target.fit_warnings(z, 20 * np.exp(-t)[None]) == []
        pooled.append(target._likelihood.scores(20 * np.exp(-t), np.array([0.3]))[None][0])
    assert np.std(pooled) == pytest.approx(1, abs=0.07)
    assert "does not fit" in target.fit_warnings(z, 20 * np.exp(-t / 3)[None])[0]


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case != "lognormal")) for case in LAWS]
)
@pytest.mark.parametrize("emulate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_quadrature(case, emulate):
    (noise, law), t = LAWS[case], np.linspace(0, 3, 25)
    y, sides = clipped(law, t, 0)
    prior = {"a": "lognormal(2, 2)", "k": "lognormal(0, 1)", "s": "lognormal(-1, 0.5)"}
    model = sr.InverseProblem(lambda p: p["a"] * np.exp(-p["k"] * t), y, prior, noise, censored=sides)
    result = sr.sample(model, seed=0, emulate=emulate, min_ess=2000, progress=False)
    assert result.verdict.status == "verified"
    assert (result.emulation is not None) == emulate
    assert not any("does not fit" in warning for warning in result.verdict.warnings)

    def log_posterior(grid):
        a, k, s = np.exp(grid.T)[:, :, None]
        misfit = censored_log_density(law(a * np.exp(-k * t), s), y, sides).sum(1)
        return misfit + stats.norm([2, 0, -1], [2, 1, 0.5]).logpdf(grid).sum(1)

    assert_is_quadrature(np.log([result.draws[name] for name in prior]).T, log_posterior, 36)
