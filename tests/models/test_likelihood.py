"""`sr.Likelihood`, and `step=` for it and for a log density."""

import pickle

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from method.stepping import assert_accurate, sample
from steinray._models.base import Order
from steinray._models.calls import CallLog

PRIOR = {"share": "uniform(0, 1)", "mean": stats.norm(np.zeros(2), 2), "trials": 10}


def loglike(p):
    return stats.binom.logpmf(7, p["trials"], p["share"]) + stats.norm.logpdf([1, -1], p["mean"]).sum(-1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_it_gives_the_conjugate_posterior_and_the_evidence(vectorized):
    result = sample(sr.Likelihood(loglike, PRIOR, vectorized=vectorized))
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["share"], stats.beta(8, 4).mean(), stats.beta(8, 4).std())
    assert_accurate(result.draws["mean"], [0.8, -0.8], [0.8**0.5] * 2)
    evidence = -np.log(11) + 2 * stats.norm(0, 5**0.5).logpdf(1)
    assert abs(result.log_evidence.value - evidence) < 4 * result.log_evidence.error < 0.2


def test_evaluate_keeps_the_likelihood_and_the_prior_apart():
    model, point = pickle.loads(pickle.dumps(sr.Likelihood(loglike, PRIOR))), {"share": 0.5, "mean": [0.0, 1.0]}
    found = model.evaluate(point)
    assert found.log_likelihood == pytest.approx(loglike(point | {"trials": 10}))
    assert found.log_prior == pytest.approx(stats.norm(0, 2).logpdf([0, 1]).sum())
    assert found.log_density == pytest.approx(found.log_likelihood + found.log_prior)
    assert model.evaluate(point | {"share": 2}).log_density == -np.inf


@pytest.mark.parametrize(
    "build",
    [lambda f, **step: sr.Likelihood(f, sr.Gaussian([0], sd=1), **step), lambda f, **step: sr.LogDensity(f, 1, **step)],
    ids=["likelihood", "density"],
)
def test_step_is_the_length_of_the_finite_differences(build):
    seen = []
    target = build(lambda x: seen.append(x[0]) or -(x[0] ** 2), step=0.25)._target()
    target.evaluate(np.array([[1.0]]), Order.GRADIENT, None, CallLog())
    assert sorted(seen) == pytest.approx([0.75, 1, 1.25])
    for step in (0, -1, np.nan, "long"):
        with pytest.raises(sr.InputError, match="step"):
            build(np.sum, step=step)


def test_a_bad_function_is_named():
    with pytest.raises(sr.InputError, match="loglike"):
        sr.Likelihood(3, PRIOR)
    with pytest.raises(sr.ModelError, match="loglike must return one number"):
        sample(sr.Likelihood(lambda p: p["mean"], PRIOR))
