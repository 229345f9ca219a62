"""What makes a model hard is named, and a model that the data reject is too."""

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases, hard_cases
from method.stepping import assert_accurate, sample
from steinray._method.mcmc import warping
from steinray._models.likelihood.residuals import residual_warnings

T = np.linspace(0, 1, 40)
NOISE = np.random.default_rng(0).normal(size=40)
PRIOR = dict.fromkeys("ab", "normal(0, 3)")
EITHER_PATH = pytest.mark.parametrize("vectorized", [True, False], ids=["exact", "emulated"])


def line(p):
    return np.asarray(p["a"])[..., None] + np.multiply.outer(p["b"], T)


def warnings_of(forward, data, prior, noise, vectorized=True):
    result = sample(sr.InverseProblem(forward, data, prior, noise, vectorized=vectorized))
    assert result.verdict.status == "verified"
    return result.verdict.warnings


@pytest.mark.parametrize("vectorized", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["exact", "emulated"])
def test_a_stepped_output_is_named_and_sampled_exactly(vectorized):
    case = hard_cases.change_point(vectorized=vectorized)
    result = sample(case.model)
    assert (result.verdict.status, result.emulation) == ("verified", None)
    assert "changes with when only in steps" in result.verdict.warnings[0]
    assert max(case.errors(result.draws)) <= 0.1


@EITHER_PATH
def test_a_parameter_with_no_effect_is_named(vectorized):
    (warning,) = warnings_of(line, 1 + T + NOISE, PRIOR | {"spare": "uniform(0, 1)"}, 1, vectorized)
    assert "does not change with spare" in warning


@EITHER_PATH
def test_random_output_is_named_and_not_blamed_on_a_funnel(vectorized):
    rng = np.random.default_rng(1)

    def forward(p):
        return (y := line(p)) + rng.normal(0, 0.3, y.shape)

    model = sr.InverseProblem(forward, 1 + T + NOISE, PRIOR, 1, vectorized=vectorized)
    verdict = str(sample(model, max_model_calls=30_000).verdict)
    assert "output is random" in verdict
    assert "funnel" not in verdict


@pytest.mark.parametrize("seed", range(3))
def test_a_random_model_is_found_out_before_its_search_has_made_many_calls(seed):
    rng = np.random.default_rng(1)
    model = sr.InverseProblem(lambda p: line(p) + rng.normal(0, 0.3, T.shape), 1 + T + NOISE, PRIOR, 1)
    assert "output is random" in str(sample(model, max_model_calls=1000, seed=seed).verdict)


def test_a_plateau_is_not_called_improper():
    def logp(x):  # flat from -3 to 3, with normal tails
        return -(np.maximum(abs(x) - 3, 0) ** 2).sum(1) / 2

    grid = np.linspace(-12, 12, 20001)
    result = sample(sr.LogDensity(logp, 1, vectorized=True))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], 0, np.average(grid**2, weights=np.exp(logp(grid[:, None]))) ** 0.5)


@pytest.mark.slow
def test_divergences_are_counted_and_bar_verified(monkeypatch):
    monkeypatch.setattr(warping, "_MOST_WARPED", 0)
    verdict = sample(cases.funnel(3), max_rounds=1500).verdict
    assert verdict.status == "unverified"
    assert "trajectories diverged" in str(verdict)


@EITHER_PATH
@pytest.mark.parametrize(
    ("data", "prior", "noise", "words"),
    [
        (1 + T + NOISE, PRIOR, 1, None),
        (1 + T + NOISE, PRIOR, 0.2, "times as large as its noise allows"),
        (4 * np.sin(6 * T) + NOISE / 4, PRIOR | {"sigma": "halfnormal(3)"}, "sigma", "follow a pattern"),
        (25 + T + NOISE, PRIOR, 1, "far out in the tail of the prior of a"),
        (1 + 5 * T + NOISE, PRIOR | {"b": "uniform(-20, 4.2)"}, 1, "b at its upper bound, 4.2"),
    ],
    ids=["good", "too large", "patterned", "tail", "piled"],
)
def test_a_hopeless_fit_has_a_warning_and_a_good_one_has_none(data, prior, noise, words, vectorized):
    warnings = warnings_of(line, data, prior, noise, vectorized)
    of_fit = [warning for warning in warnings if "long tail" not in warning]
    assert [words in warning for warning in of_fit] == ([True] if words else []), warnings


def test_counts_that_scatter_more_than_poissons_are_noticed():
    mean, rng = np.exp(3 + T), np.random.default_rng(2)
    for counts, expected in [(rng.poisson(mean), 0), (stats.nbinom.rvs(3, 3 / (3 + mean), random_state=rng), 1)]:
        assert len(warnings_of(lambda p: np.exp(line(p)), counts, PRIOR, sr.noise.Poisson())) == expected


@pytest.mark.parametrize("count", [3, 12, 100, 2000])
def test_true_noise_is_seldom_warned_of(count):
    rng = np.random.default_rng(count)
    warned = [bool(residual_warnings({None: rng.normal(size=(2, count))})) for _ in range(1000)]
    assert np.mean(warned) < 0.012
