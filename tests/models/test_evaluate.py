"""`model.evaluate`: one call, on the user's scale."""

import pickle

import numpy as np
import pytest
from scipy import stats

import steinray as sr

T, Y = np.arange(4.0), np.array([3, np.nan, 1.2, 0.4])
PRIOR = {"a": "lognormal(1, 0.5)", "k": stats.gamma(2), "dose": 1.5, "sd": "uniform(0, 2)"}
POINT = {"a": 2.0, "k": 0.6, "sd": 0.3}


def decay(p):
    return p["dose"] * p["a"] * np.exp(-p["k"] * T)


@pytest.mark.parametrize("extra", [{}, {"dose": 1.5}])
def test_an_inverse_problem_gives_its_parts(extra):
    model = sr.InverseProblem(decay, Y, PRIOR, "sd")
    found, predicted = model.evaluate(POINT | extra), 3 * np.exp(-0.6 * T)
    np.testing.assert_allclose(found.predicted, predicted)
    assert found.log_likelihood == pytest.approx(np.nansum(stats.norm(predicted, 0.3).logpdf(Y)))
    assert found.log_prior == pytest.approx(
        stats.lognorm(0.5, scale=np.e).logpdf(2) + stats.gamma(2).logpdf(0.6) - np.log(2)
    )
    assert found.log_density == found.log_likelihood + found.log_prior
    assert model.evaluate(POINT | {"sd": 3}).log_density == -np.inf
    pickle.dumps(model)


@pytest.mark.parametrize("spread", ["sd", "cov", "precision"])
def test_a_gaussian_prior_with_named_outputs(spread):
    covariance = 4 * np.eye(2) if spread == "sd" else np.array([[2, 1], [1, 3.0]])
    prior = sr.Gaussian(
        [1, 0], **{spread: {"sd": 2, "cov": covariance, "precision": np.linalg.inv(covariance)}[spread]}
    )
    model = sr.InverseProblem(lambda x: {"u": x, "v": x[:, :1]}, {"u": [1, 2], "v": [3]}, prior, 1, vectorized=True)
    found = model.evaluate([0.5, 2])
    assert found.log_prior == pytest.approx(stats.multivariate_normal([1, 0], covariance).logpdf([0.5, 2]))
    np.testing.assert_equal(found.predicted, {"u": [0.5, 2], "v": [0.5]})


def in_numpyro():
    import numpyro
    from numpyro import distributions

    return sr.from_numpyro(
        lambda: numpyro.deterministic("twice", 2 * numpyro.sample("r", distributions.Exponential(2)))
    )


def in_pymc():
    import pymc

    with pymc.Model() as model:
        pymc.Deterministic("twice", 2 * pymc.Exponential("r", 2))
    return sr.from_pymc(model)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sr.LogDensity(lambda p: np.log(2) - 2 * p["r"], {"r": sr.Positive()}),
        lambda: sr.from_jax(lambda p: np.log(2) - 2 * p["r"], {"r": sr.Positive()}),
        in_numpyro,
        pytest.param(in_pymc, marks=pytest.mark.slow),
    ],
)
def test_a_density_has_no_jacobian_of_ours_in_it(build):
    model = build()
    found = model.evaluate({"r": 3})
    assert found.log_density == pytest.approx(np.log(2) - 6, rel=1e-9)
    assert (found.log_likelihood, found.log_prior, found.predicted) == (None, None, None)
    assert model.evaluate({"r": -1}).log_density == -np.inf


@pytest.mark.parametrize(
    ("p", "message"),
    [
        ([1, 2, 3], "must be a dict with a value for each of a, k, sd"),
        ({"a": 1, "k": 1}, "'sd' must be a finite number"),
        (POINT | {"k": [1, 2]}, "'k' must be a finite number"),
        (POINT | {"a": np.nan}, "'a' must be a finite number"),
        (POINT | {"sdd": 1}, "no parameter 'sdd'. Did you mean 'sd'"),
        (POINT | {"dose": 2}, "the prior fixes 'dose'"),
    ],
)
def test_a_bad_point_is_explained(p, message):
    with pytest.raises(sr.InputError, match=message):
        sr.InverseProblem(decay, Y, PRIOR, "sd").evaluate(p)


def test_a_call_that_raises_shows_the_users_traceback():
    with pytest.raises(sr.ModelError, match=r"At x\[0\]=1, logp raised ZeroDivisionError") as caught:
        sr.LogDensity(lambda x: 1 // 0, 1).evaluate([1])
    assert "1 // 0" in caught.value.traceback
