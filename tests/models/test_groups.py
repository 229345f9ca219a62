"""Priors that name other parameters, and parameters with an entry for each group."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import steinray as sr
from method.stepping import sample
from steinray._models.base import Order
from steinray._models.calls import CallLog

LABELS = ["b", "c", "a", "b", "a", "c", "b"]
MEMBER, TIMES, DATA = np.array([1, 2, 0, 1, 0, 2, 1]), np.arange(7) / 3, np.array([2, 1.5, 1.4, 1, 0.9, 0.5, 0.3])
PRIOR = {"k": "lognormal(mu, omega) by g", "mu": "normal(0, 1)", "omega": "halfnormal(1)", "a": "normal(2, 1)"}


def decay(p):
    assert set(p) == {"k", "a"}
    return p["a"] * np.exp(-p["k"][MEMBER] * TIMES)


def wave(p):
    return np.sin(p["k"][MEMBER] * TIMES + p.get("u", 0))


def problem(prior=PRIOR, noise=0.2, groups=None, forward=decay, data=DATA):
    return sr.InverseProblem(forward, data, prior, noise, groups={"g": LABELS} if groups is None else groups)


LAWS = {
    "normal(u, v)": lambda u, v: stats.norm(u, v),
    "lognormal(u, v)": lambda u, v: stats.lognorm(v, scale=np.exp(u)),
    "halfnormal(v)": lambda u, v: stats.halfnorm(0, v),
    "uniform(-1, v)": lambda u, v: stats.uniform(-1, 1 + v),
    "exponential(v)": lambda u, v: stats.expon(0, v),
    "gamma(u, v)": lambda u, v: stats.gamma(u, scale=1 / v),
    "beta(u, v)": lambda u, v: stats.beta(u, v),
    "halfcauchy(v)": lambda u, v: stats.halfcauchy(0, v),
    "student_t(v, u, 2)": lambda u, v: stats.t(v, u, 2),
    "truncnormal(u, v, 0, inf)": lambda u, v: stats.truncnorm(-u / v, np.inf, u, v),
}


@pytest.mark.parametrize("law", LAWS)
def test_each_law_may_name_parameters(law):
    prior = {"k": f"{law} by g", "u": "uniform(1, 3)", "v": "lognormal(1, 0.2)", "s": "lognormal(-1, 0.3) by g"}
    model = pickle.loads(pickle.dumps(problem(prior, "s", forward=wave)))
    point = {"k": [0.2, 0.5, 0.9], "u": 1.7, "v": 2.5, "s": [0.3, 0.4, 0.5]}
    found, own = model.evaluate(point), LAWS[law](1.7, 2.5).logpdf(point["k"]).sum()
    others = (
        -np.log(2)
        + stats.lognorm.logpdf(2.5, 0.2, scale=np.e)
        + stats.lognorm.logpdf(point["s"], 0.3, scale=1 / np.e).sum()
    )
    assert found.log_prior == pytest.approx(own + others)
    assert found.log_likelihood == pytest.approx(
        stats.norm.logpdf(DATA, found.predicted, np.array(point["s"])[MEMBER]).sum()
    )

    model._step = 1e-7
    target, x = model._target(), 0.7 * np.random.default_rng(0).standard_normal((3, 8))
    np.testing.assert_allclose(target.from_user(target.to_user(x)), x, atol=1e-8)
    points = target.evaluate(x, Order.GRADIENT, None, CallLog())[0]
    up, down = (
        np.array(
            [target.evaluate(x + side * step, Order.VALUE, None, CallLog())[0].energy for step in 1e-5 * np.eye(8)]
        )
        for side in (1, -1)
    )
    np.testing.assert_allclose(points.gradient, (up - down).T / 2e-5, rtol=1e-3, atol=1e-3)


def test_a_jacobian_costs_a_call_for_each_kind_of_parameter():
    target = problem()._target()
    assert target.description.layout.labels == ("k[a]", "k[b]", "k[c]", "mu", "omega", "a")
    assert target.evaluate(np.zeros((1, 6)), Order.CURVATURE, None, CallLog())[1].calls == 3


def test_labels_line_up_with_the_data_by_their_index_and_by_output():
    data, point = pd.Series(DATA, index=list("pqrstuv")), {"k": [1, 2, 3], "mu": 0, "omega": 1, "a": 1, "s": [1, 2, 3]}
    prior, labels = PRIOR | {"s": "halfnormal(1) by g"}, pd.Series(LABELS, index=data.index)
    plain = problem(prior, "s").evaluate(point).log_likelihood
    assert problem(prior, "s", {"g": labels[::-1]}, data=data).evaluate(point).log_likelihood == plain
    two = problem(
        prior,
        "s",
        {"g": {"x": LABELS[:3], "y": LABELS[3:]}},
        lambda p: dict(zip("xy", np.split(decay(p), [3]), strict=True)),
        {"x": DATA[:3], "y": DATA[3:]},
    )
    assert two.evaluate(point).log_likelihood == pytest.approx(plain)


@pytest.mark.parametrize(
    ("change", "groups", "message"),
    [
        ({"mu": "normal(a, 1)", "a": "normal(mu, 1)"}, None, "cycle: (mu → a → mu|a → mu → a)"),
        ({"a": "normal(a, 1)"}, None, "cycle: a → a"),
        (
            {"k": "lognormal(mu, omeg) by g"},
            None,
            r"prior\['k'\] names 'omeg', which has no prior. Did you mean 'omega'",
        ),
        ({"k": "lognormal(mu, 2 * omega) by g"}, None, "plain finite numbers or the names of other parameters"),
        ({"k": "lognormal(mu, omega) by gg"}, None, "by 'gg', but there is no such group. Did you mean 'g'"),
        ({}, {}, r"no such group. Give an InverseProblem groups=\{'g': labels\}"),
        ({"k": "lognormal(mu, omega)"}, None, r"groups\['g'\] is not used"),
        ({"omega": "normal(1, 1)"}, None, "needs sigma > 0, but the priors of the parameters in .* allow otherwise"),
        ({"omega": -1}, None, "needs sigma > 0"),
        ({"a": "normal(k, 1)"}, None, "'k', which has an entry for each g. So 'a' must be by g too"),
        ({"mu": "normal(0, 1) by h"}, {"g": LABELS, "h": [0, 0, 0, 1, 1, 1, 1]}, "lies within one h"),
        ({"mu": [0, 1]}, None, r"one number, or one for each g, but 'mu' has shape \(2,\)"),
        ({"k": "circular(0, omega) by g"}, None, "must be numbers"),
        ({}, {"g": [*LABELS[:4], None, *LABELS[5:]]}, r"groups\['g'\]\[4\] is missing"),
        ({}, {"g": [1, 2, np.nan, 1, 1, 2, 2]}, r"groups\['g'\]\[2\] is missing"),
        ({}, {"g": LABELS[:6]}, "must hold 7 labels"),
        ({}, {"g": [1, *LABELS[1:]]}, "mixes numbers and text"),
        ({}, LABELS, "groups must be a dict"),
    ],
)
def test_a_mistake_is_named(change, groups, message):
    with pytest.raises(sr.InputError, match=message):
        problem(PRIOR | change, groups=groups)


def test_priors_may_name_parameters_where_there_are_no_groups():
    prior = {"a": "normal(mu, width)", "mu": "normal(1, 2)", "width": 1}
    for model in (
        sr.InverseProblem(lambda p: [p["a"]], [4], prior, 1),
        sr.Likelihood(lambda p: -((p["a"] - 4) ** 2) / 2, prior),
    ):
        draws = sample(model).draws
        np.testing.assert_allclose([draws["a"].mean(), draws["mu"].mean()], [3.5, 3], atol=0.1)
        np.testing.assert_allclose([draws["a"].var(), draws["mu"].var()], [5 / 6, 4 / 3], rtol=0.1)


@pytest.fixture(scope="module")
def fitted():
    model = problem(PRIOR | {"s": "lognormal(-1.5, 0.2) by g"}, "s")
    return model, sample(model, particles=32, max_rounds=60)


@pytest.mark.slow
def test_a_result_shows_the_labels_and_keeps_them(fitted, tmp_path):
    fitted[1].save(tmp_path / "result.nc")
    result = sr.load(tmp_path / "result.nc")
    assert list(result.summary().index[:4]) == ["k[a]", "k[b]", "k[c]", "mu"]
    assert list(result.to_arviz().posterior["k"].coords["g"].values) == ["a", "b", "c"]
    assert result.source["groups"] == {"g": ["k", "s"]}


@pytest.mark.slow
def test_predict_serves_a_known_group_and_a_new_one(fitted):
    model, result = fitted
    options = {"forward": lambda p: [np.log(p["k"]), 0], "draws": 2000}
    known = sr.predict(model, result, group={"g": "b"}, noise=False, **options)
    np.testing.assert_allclose(known.draws[:, 0], np.log(known.parameters["k"][:, 1]))
    new = sr.predict(model, result, group={"g": None}, noise=False, **options)
    assert stats.kstest((new.draws[:, 0] - new.parameters["mu"]) / new.parameters["omega"], "norm").pvalue > 0.001
    noisy = sr.predict(model, result, group={"g": "c"}, **options)
    assert stats.kstest(noisy.draws[:, 1] / noisy.parameters["s"][:, 2], "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"g": "d"}, "there is no g 'd'. The labels are a, b, c"),
        ({"h": 1}, "no group 'h'"),
        ({}, "no label for 'g'"),
        ("a", "must be a dict"),
    ],
)
@pytest.mark.slow
def test_predict_names_a_wrong_group(fitted, group, message):
    with pytest.raises(sr.InputError, match=message):
        sr.predict(*fitted, forward=decay, group=group)


def test_a_forward_that_asks_for_a_population_parameter_is_told_why_it_has_none():
    with pytest.raises(
        sr.ModelError, match=r"KeyError: 'mu' .*not given a parameter that the noise or another prior names"
    ):
        sample(problem(forward=lambda p: p["mu"] * TIMES))
