"""Inputs that other samplers get wrong without saying so."""

import json

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases
from harness import needs_cases
from method.stepping import assert_accurate, gaussian, sample
from steinray._results.text import as_csv, as_json

SLOW = pytest.mark.slow
MEAN, COVARIANCE = np.array([1.0, -2, 0.5]), np.array([[1, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 2]])


def test_fewer_particles_than_dimensions_give_the_variance_or_say_so():
    model = gaussian(np.zeros(50), np.eye(50))
    checked, unchecked = sample(model, particles=20), sample(model, particles=20, verify=False)
    assert checked.verdict.status == "verified"
    assert checked.draws["x"].var(0).mean() == pytest.approx(1, abs=0.03)
    assert unchecked.verdict.status == "unchecked"
    assert "20 particles cannot give the variance in 50 dimensions" in unchecked.verdict.warnings[0]


@pytest.mark.parametrize("given", [(), ("grad",), ("grad", "hessian")])
@pytest.mark.parametrize("units", [(1e-6, 1e-6, 1e-6), (1e6, 1e6, 1e6), (1e-6, 1, 1e6)])
def test_the_units_do_not_matter(units, given):
    left_out = dict.fromkeys({"grad", "hessian"} - set(given))
    result = sample(gaussian(MEAN * units, COVARIANCE * np.outer(units, units), **left_out))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"] / units, MEAN, np.sqrt(np.diag(COVARIANCE)))
    np.testing.assert_allclose(np.cov((result.draws["x"] / units).T), COVARIANCE, atol=0.2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter_with_heavier_tails(unit):
    law = stats.logistic(3 * unit, unit)
    result = sample(sr.LogDensity(lambda x: law.logpdf(x).sum(1), 2, vectorized=True))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], law.mean(), [law.std()] * 2)


def test_equal_starting_particles_are_spread():
    result = sample(gaussian(MEAN, COVARIANCE), init={"x": np.zeros((128, 3))})
    assert result.verdict.status == "verified"
    assert_accurate(result.particles["x"], MEAN, np.sqrt(np.diag(COVARIANCE)))


@pytest.mark.parametrize("outside", [np.nan, -np.inf])
def test_moves_beyond_a_wall_are_rejected_and_counted(outside):
    result = sample(sr.LogDensity(lambda x: -(x[0] ** 2) / 2 if x[0] > 0.5 else outside, 1))
    law = stats.truncnorm(0.5, np.inf)
    assert result.verdict.status == "verified"
    assert result.draws["x"].min() > 0.5
    assert_accurate(result.draws["x"], law.mean(), law.std())
    assert 0 < result.stats.failed_calls < result.stats.model_calls
    assert any(f"logp returned {outside}" in warning for warning in result.verdict.warnings)


def test_with_no_finite_start_the_error_shows_a_point():
    with pytest.raises(sr.ModelError, match=r"not finite .* At rate=.*logp returned nan") as caught:
        sample(sr.LogDensity(lambda p: np.nan, {"rate": sr.Positive()}))
    assert caught.value.parameters["rate"] > 0


def test_a_model_that_always_raises_shows_the_users_traceback():
    def broken_simulator(p):
        return 1 // 0

    with pytest.raises(sr.ModelError, match="ZeroDivisionError") as caught:
        sample(sr.InverseProblem(broken_simulator, [1], {"a": "normal(0, 1)"}, 1))
    assert "return 1 // 0" in caught.value.traceback
    assert "calls.py" not in caught.value.traceback


def test_mass_at_a_bound():
    laws = {"share": stats.beta(0.5, 3), "rate": stats.expon(scale=0.01)}
    supports = {"share": sr.Interval(0, 1), "rate": sr.Positive()}
    result = sample(sr.LogDensity(lambda p: sum(laws[k].logpdf(p[k]) for k in laws), supports, vectorized=True))
    assert result.verdict.status == "verified"
    for name, law in laws.items():
        assert result.draws[name].min() > 0
        assert stats.kstest(result.draws[name], law.cdf).statistic < 0.05


def fragile(observed, noise):
    def forward(p):
        if p["k"] > 1.645:  # 5% of the prior
            raise RuntimeError("the step size underflowed")
        return [p["k"]]

    return sr.InverseProblem(forward, [observed], {"k": "normal(0, 1)"}, noise)


def test_a_solver_that_fails_away_from_the_posterior_is_reported():
    result = sample(fragile(0, 0.1))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["k"], 0, 101**-0.5)
    assert f"{result.stats.failed_calls} of" in result.verdict.warnings[0]
    assert "at k=" in result.verdict.warnings[0]
    assert "RuntimeError: the step size underflowed" in result.verdict.warnings[0]


def test_a_solver_that_fails_inside_the_posterior_is_unverified():
    result = sample(fragile(1.6, 0.3))
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "failed_calls")
    assert "fails where the posterior reaches" in result.verdict.reasons[0]


@pytest.mark.parametrize("init", ["auto", {"a": np.linspace(-1, 1, 16), "b": np.linspace(1, 2, 32).reshape(16, 2)}])
@pytest.mark.parametrize("factor", [-1, 2, 0.8, 0])
def test_a_wrong_gradient_names_the_parameter(factor, init):
    def grad(p):
        return np.r_[3 - p["a"], (2 / p["b"] - 1) * [1, factor]]

    model = sr.LogDensity(
        lambda p: (2 * np.log(p["b"]) - p["b"]).sum() - (p["a"] - 3) ** 2 / 2,
        {"a": sr.Real(), "b": sr.Positive(2)},
        grad=grad,
    )
    with pytest.raises(sr.ModelError, match=r"grad disagrees with finite differences for b\[1\]\."):
        sample(model, init=init)


def test_a_wrong_jacobian_names_the_parameter_under_a_correlated_prior():
    prior = sr.Gaussian(MEAN, cov=COVARIANCE)
    with pytest.raises(sr.ModelError, match=r"jacobian disagrees with finite differences for x\[1\]\."):
        sample(
            sr.InverseProblem(np.sin, [0.1, 0.2, 0.3], prior, 0.1, jacobian=lambda x: np.diag(np.cos(x) * [1, -1, 1]))
        )


def test_a_hessian_of_the_wrong_sign_is_caught():
    with pytest.raises(sr.ModelError, match="hessian disagrees"):
        sample(sr.LogDensity(lambda x: -x @ x / 2, 2, grad=lambda x: -x, hessian=lambda x: np.eye(2)))


@pytest.mark.parametrize(
    ("logp", "grad"),
    [(lambda x: np.float32(-x @ x / 2 - 300), lambda x: -x), (lambda x: -abs(x).sum(), lambda x: -np.sign(x))],
    ids=["float32", "kink"],
)
def test_a_right_gradient_is_not_blamed(logp, grad):
    for seed in range(5):
        assert sample(sr.LogDensity(logp, 3, grad=grad), seed=seed, max_rounds=4).stats.stop_reason == "max_rounds"


def test_an_unused_parameter_is_named():
    with pytest.raises(sr.ModelError, match="flat along spare"):
        sample(sr.LogDensity(lambda p: -(p["a"] ** 2), {"a": sr.Real(), "spare": sr.Real()}))


@pytest.mark.parametrize(
    "logp",
    [
        pytest.param(lambda p: -((p["a"] + p["b"] - 1) ** 2), marks=pytest.mark.slow, id="ridge"),
        pytest.param(lambda p: -(p["a"] ** 2) - np.logaddexp(0, p["b"]), id="plateau"),
    ],
)
@pytest.mark.slow
def test_an_improper_posterior_is_never_verified_and_the_parameter_is_named(logp):
    try:
        verdict = sample(sr.LogDensity(logp, {"a": sr.Real(), "b": sr.Real()}, vectorized=True), max_rounds=600).verdict
        status, text = verdict.status, " ".join(verdict.reasons)
    except sr.ModelError as error:
        status, text = "unverified", str(error)
    assert status == "unverified"
    assert {"b", "b,", "b:"} & set(text.split())


@pytest.mark.parametrize("wrap", [lambda v: np.array([v]), lambda v: [v], np.float32])
def test_logp_may_return_one_number_in_any_form(wrap):
    result = sample(sr.LogDensity(lambda x: wrap(-((x[0] - 2) ** 2) / 2 - 500), 1))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], 2, 1)


def test_logp_that_returns_none_is_a_clear_error():
    with pytest.raises(sr.ModelError, match="logp must return one number, but returned None"):
        sample(sr.LogDensity(lambda x: None, 1))


def test_runs_with_no_seed_differ_and_record_a_seed_that_repeats_them():
    model = gaussian(MEAN, COVARIANCE)
    first, second = sample(model, seed=None), sample(model, seed=None)
    assert not np.intersect1d(first.draws["x"], second.draws["x"]).size
    np.testing.assert_array_equal(sample(model, seed=first.settings["seed"]).draws["x"], first.draws["x"])
    assert len(np.unique(first.draws["x"].reshape(first.chains, -1), axis=0)) == first.chains


@needs_cases
@pytest.mark.slow
def test_a_simulator_that_prints_six_digits():
    result = sample(cases.thurber(digits=6))
    assert result.verdict.status == "verified"
    assert max(cases.errors("thurber", result.draws)) <= 0.1


@needs_cases
def test_a_prior_a_thousand_times_wider_than_the_posterior():
    result = sample(cases.misra1a())
    assert result.verdict.status == "verified"
    assert max(cases.errors("misra1a", result.draws)) <= 0.1


@needs_cases
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=SLOW), pytest.param(2, marks=SLOW)])
def test_a_rare_second_mode_gives_the_sd_or_a_warning(seed):
    result = sample(cases.theophylline(), seed=seed)
    warned = any("The optimum at ka=" in warning and "ke" in warning for warning in result.verdict.warnings)
    assert warned or result.draws["ke"].std() == pytest.approx(0.036, rel=0.1)


def test_names_survive_to_every_output(tmp_path):
    supports = {"β": sr.Real(2), "w": sr.Real((2, 2)), "noise sd": sr.Positive()}
    model = sr.LogDensity(lambda p: -(p["β"] ** 2).sum() - (p["w"] ** 2).sum() - p["noise sd"], supports)
    result = sample(model, max_iterations=0, particles=16, min_ess=10, max_rhat=2)
    labels = ["β[0]", "β[1]", "w[0, 0]", "w[0, 1]", "w[1, 0]", "w[1, 1]", "noise sd"]
    result.save(tmp_path / "fit.nc")
    for named in (
        result.draws,
        result.particles,
        sr.load(tmp_path / "fit.nc").draws,
        json.loads(as_json(result))["draws"],
    ):
        assert {name: np.shape(array)[1:] for name, array in named.items()} == {"β": (2,), "w": (2, 2), "noise sd": ()}
    assert list(result.optima[0].parameters) == list(result.to_arviz()["posterior"].data_vars) == list(supports)
    assert list(result.summary().index) == labels
    assert as_csv(result).decode().startswith('chain,draw,β[0],β[1],"w[0, 0]"')
    assert [axis.get_xlabel() for axis in result.plot().axes[-7:]] == labels


@pytest.mark.parametrize(
    ("d", "sd", "must_pass"),
    [
        (2, 1, True),
        pytest.param(2, 3, False, marks=SLOW),
        pytest.param(10, 1, True, marks=SLOW),
        pytest.param(10, 3, False, marks=SLOW),
    ],
)
def test_a_mild_funnel_is_verified_and_neals_is_never_verified_wrongly(d, sd, must_pass):
    result = sample(cases.funnel(d, sd))
    if must_pass or result.verdict.status == "verified":
        assert result.verdict.status == "verified"
        assert_accurate(result.draws["v"], 0, sd)
    else:
        assert "max_rounds" in result.verdict.reasons[0]
        assert len(result.verdict.reasons) > 1


@needs_cases
@pytest.mark.slow
def test_centred_eight_schools_is_never_verified_wrongly():
    result = sample(cases.eight_schools(centred=True), max_rounds=1200)
    assert result.verdict.status == "unverified" or max(cases.errors("eight_schools", result.draws)) <= 0.1


@needs_cases
@pytest.mark.slow
def test_centred_eight_schools_with_precise_data_is_verified_and_matches_quadrature():
    result, data = sample(cases.eight_schools(centred=True, noise_factor=0.2)), cases.data("eight_schools")
    mu, tau = np.meshgrid(np.linspace(-20, 30, 400), np.linspace(0.01, 80, 800))
    marginal = stats.norm(mu[..., None], np.hypot(tau[..., None], 0.2 * data["sigma"])).pdf(data["y"]).prod(2)
    weights = marginal * stats.norm(0, 5).pdf(mu) * stats.cauchy(0, 5).pdf(tau)
    assert result.verdict.status == "verified"
    for name, grid in (("mu", mu), ("tau", tau)):
        mean = np.average(grid, weights=weights)
        assert_accurate(result.draws[name], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


def test_only_the_best_starts_lead_far_outside_the_prior():
    """Far to the right lies a long slope that never comes near the data, as where a solver turns stiff."""
    tried = []

    def forward(x):
        tried.append(x[0])
        return np.array([x[0] if x[0] < 2 else 1.5 + 1 / x[0]])

    sample(sr.InverseProblem(forward, [0], sr.Gaussian([0], sd=1), 1e-3), verify=False)
    assert 5 < max(tried) < 6.01
