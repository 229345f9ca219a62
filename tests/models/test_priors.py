"""Priors as maps from a standard normal, against scipy's own quantiles."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import steinray as sr
from models.probing import central, evaluate
from steinray._models.base import Order
from steinray._models.priors.joint import build_prior

WRITTEN = {
    "normal(1, 2)": stats.norm(1, 2),
    " LogNormal ( -1,0.5 ) ": stats.lognorm(0.5, scale=np.exp(-1)),
    "halfnormal(3)": stats.halfnorm(0, 3),
    "uniform(1, 2)": stats.uniform(1, 1),
    "loguniform(1e-6, 0.1)": stats.loguniform(1e-6, 0.1),
    "exponential(0.2)": stats.expon(0, 0.2),
    "gamma(2.5, 4)": stats.gamma(2.5, scale=0.25),
    "beta(0.8, 3)": stats.beta(0.8, 3),
    "halfcauchy(2.5)": stats.halfcauchy(0, 2.5),
    "student_t(3, 8, 10)": stats.t(3, 8, 10),
    "truncnormal(1, 2, -1, 4)": stats.truncnorm(-1, 1.5, 1, 2),
    "truncnormal(0, 1, 12, 13)": stats.truncnorm(12, 13),
}
FROZEN = [
    *WRITTEN.values(),
    stats.lognorm(s=1, loc=2, scale=3),
    stats.loguniform(1, 5, scale=2),
    stats.loguniform(1, 5, loc=2),
    stats.halfnorm(loc=-1),
    stats.gamma(0.5),
    stats.beta(2, 5),
    stats.t(3, 1, 2),
    stats.truncnorm(-1, 3),
    stats.norm([0, 10], [[1], [2], [3]]),
    stats.lognorm([0.5, 1]),
    stats.gamma([1, 2, 3], scale=2),
]
LAWS = [*WRITTEN.items(), *((law, law) for law in FROZEN)]
each_law = pytest.mark.parametrize(("entry", "law"), LAWS, ids=lambda x: x if isinstance(x, str) else x.dist.name)


def grid(prior, levels):
    return np.repeat(np.array(levels, float)[:, None], prior.layout.size, 1)


@each_law
def test_a_law_is_its_quantile_function_far_into_both_tails(entry, law):
    prior, levels = build_prior({"a": entry}), [-9, -5, -1, 0, 0.3, 5, 9]
    expected = [law.ppf(stats.norm.cdf(z)) if z < 0 else law.isf(stats.norm.sf(z)) for z in levels]
    got = prior.layout.split(prior.to_user(grid(prior, levels)))["a"]
    assert np.isfinite(got).all()
    np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-14)


@each_law
def test_its_inverse_and_its_slope(entry, law):
    prior = pickle.loads(pickle.dumps(build_prior({"a": entry})))
    z = grid(prior, [-4, -1, 0, 0.3, 4])
    values = prior.to_user(z)
    np.testing.assert_allclose(prior.from_user(values), z, atol=1e-8)
    identity = np.tile(np.eye(z.shape[1]), (len(z), 1, 1))
    np.testing.assert_allclose(prior.pull_back(identity, z, values), central(prior.to_user, z, 1e-4), rtol=1e-5)


@each_law
def test_a_value_outside_the_support_has_no_inverse(entry, law):
    prior = build_prior({"a": entry})
    low, high = (np.broadcast_to(end, prior.layout.shapes[0]).ravel() for end in law.support())
    assert not np.isfinite(prior.from_user(np.array([low - 0.1, high + 0.1]))).any()


@given(st.sampled_from(["uniform", "loguniform"]), st.floats(1e-9, 1e9), st.floats(1.001, 1e9), st.floats(-40, 40))
def test_no_value_lies_beyond_a_bound(name, low, ratio, z):
    values = build_prior({"a": f"{name}({low}, {low * ratio})"}).to_user(np.array([[z], [-40], [40]]))
    assert ((values >= low) & (values <= low * ratio)).all()


@pytest.mark.parametrize("entry", WRITTEN)
def test_the_log_prior_is_scipys(entry):
    model = sr.Likelihood(lambda p: 0.0, {"a": entry})
    for value in WRITTEN[entry].ppf([0.001, 0.4, 0.999]):
        assert model.evaluate({"a": value}).log_prior == pytest.approx(WRITTEN[entry].logpdf(value), rel=1e-9)


@pytest.mark.parametrize("entry", ["uniform(1, 2)", "loguniform(1e-6, 0.1)", "truncnormal(1, 2, -1, 4)"])
def test_a_bound_belongs_to_the_prior(entry):
    model, (low, high) = sr.Likelihood(lambda p: 0.0, {"a": entry}), WRITTEN[entry].support()
    found = [model.evaluate({"a": value}).log_prior for value in (low, high, high + 1e-9)]
    assert found == pytest.approx([*WRITTEN[entry].logpdf([low, high]), -np.inf])


@given(st.floats(-20, 20), st.floats(0.01, 30) | st.just(np.inf), st.floats(-4, 4), st.sampled_from([-1, 1]))
def test_a_truncated_normal_is_scipys_wherever_it_is_cut(start, width, z, side):
    low, high = sorted([side * start, side * (start + width)])
    prior = build_prior({"a": f"truncnormal(0, 1, {low}, {high})"})
    values = prior.to_user(np.array([[z], [-np.inf], [np.inf]]))
    assert values[:, 0] == pytest.approx([stats.truncnorm.ppf(stats.norm.cdf(z), low, high), low, high], abs=1e-8)
    assert prior.from_user(values[:1])[0, 0] == pytest.approx(z, abs=1e-5)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("gamma(2, 0)", "needs shape > 0 and rate > 0"),
        ("gamma(2)", r"should be gamma\(shape, rate\)"),
        ("beta(-1, 1)", "needs a > 0 and b > 0"),
        ("halfcauchy(0)", "needs scale > 0"),
        ("student_t(0, 0, 1)", "needs df > 0"),
        ("student_t(inf, 0, 1)", "finite numbers"),
        ("truncnormal(0, 1, 2, 1)", "low < high"),
        ("truncnormal(0, 1, nan, 1)", "low < high"),
        ("truncnormal(0, 1, 50, 60)", "some of the normal's mass"),
        ("truncnormal(inf, 1, 0, 1)", "finite numbers"),
    ],
)
def test_wrong_arguments_of_a_written_law_are_named(entry, message):
    with pytest.raises(sr.InputError, match=message):
        build_prior({"a": entry})


def test_a_subclass_with_a_familiar_name_is_not_mistaken_for_it():
    class Shifted(type(stats.norm)):
        def _ppf(self, q):
            return stats.norm.ppf(q) + 7

    assert build_prior({"a": Shifted(name="norm")()}).to_user(np.zeros((1, 1))) == 7


COVARIANCE = np.array([[2, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 0.5]])


@pytest.mark.parametrize(
    ("spread", "covariance"),
    [
        ({"sd": 2}, 4 * np.eye(3)),
        ({"sd": [1, 2, 3]}, np.diag([1.0, 4, 9])),
        ({"cov": COVARIANCE}, COVARIANCE),
        ({"precision": np.linalg.inv(COVARIANCE)}, COVARIANCE),
    ],
)
def test_a_linear_problem_has_the_closed_form_posterior_and_evidence(spread, covariance):
    mean, design, y = np.array([1.0, -2, 0.5]), np.array([[1.0, 2, 0], [0, -1, 3]]), np.array([0.3, 4])
    prior = sr.Gaussian(mean, **spread)
    target = sr.InverseProblem(lambda x: design @ x, y, prior, 0.5, jacobian=lambda x: design)._target()
    start = evaluate(target, np.zeros((1, 3)), Order.CURVATURE)
    curvature = start.curvature[0]
    mode = evaluate(target, -np.linalg.solve(curvature, start.points.gradient[0])[None]).points
    factor = central(target.to_user, mode.x)[0]
    marginal = design @ covariance @ design.T + 0.25 * np.eye(2)
    gain = covariance @ design.T @ np.linalg.inv(marginal)
    np.testing.assert_allclose(mode.values[0], mean + gain @ (y - design @ mean))
    posterior = covariance - gain @ design @ covariance
    np.testing.assert_allclose(factor @ np.linalg.inv(curvature) @ factor.T, posterior, atol=1e-8)
    laplace = -mode.energy[0] - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert laplace == pytest.approx(stats.multivariate_normal(design @ mean, marginal).logpdf(y))
    np.testing.assert_allclose(target.from_user(mode.values), mode.x)
    z = np.random.default_rng(0).standard_normal((37, 3))
    assert np.array_equal(target.to_user(z)[5:6], target.to_user(z[5:6]))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("normal", "cannot read"),
        ("normall(0, 1)", "Did you mean 'normal'"),
        ("normal(0)", r"should be normal\(mean, sd\)"),
        ("normal(0, inf)", "plain finite numbers"),
        ("lognormal(log(2), 1)", "plain finite numbers"),
        ("normal(0, 0)", "needs sd > 0"),
        ("uniform(2, 1)", "needs low < high"),
        ("uniform(-1e308, 1e308)", "needs low < high"),
        ("loguniform(0, 1)", "needs 0 < low < high"),
        (stats.norm, "give stats.norm its arguments"),
        (stats.poisson(3), "is discrete"),
        (stats.norm(0, -1), "does not accept the arguments"),
        (stats.norm([0, 0], [1, np.nan]), "does not accept the arguments"),
        (stats.multivariate_normal([0, 0]), "must be a frozen continuous"),
        (sr.Positive(), "must be a frozen continuous"),
        (None, "must be a frozen continuous"),
        ((0, 1), "For bounds write"),
        (["normal(0, 1)"], "must hold real numbers"),
        (np.nan, "must be finite"),
    ],
)
def test_a_bad_law_names_its_parameter(entry, message):
    with pytest.raises(sr.InputError, match=rf"^prior\['k'\].*{message}"):
        build_prior({"a": "normal(0, 1)", "k": entry})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: build_prior({"a": 1}), "no free parameter"),
        (lambda: build_prior({1: "normal(0, 1)"}), "name must be a string"),
        (lambda: build_prior({"a": "normal(0, 1)", 1: 2}), "name must be a string"),
        (lambda: build_prior({"a[0]": "normal(0, 1)", "a": stats.norm([0, 0])}), "both be reported as"),
        (lambda: build_prior([stats.norm()]), "must be a dict"),
        (lambda: sr.Gaussian(0), "exactly one of"),
        (lambda: sr.Gaussian(0, sd=1, cov=[[1]]), "exactly one of"),
        (lambda: sr.Gaussian(0, sd=[1, 0]), "sd must be a positive"),
        (lambda: sr.Gaussian([0, 0], sd=[1, 1, 1]), "a vector of 3"),
        (lambda: sr.Gaussian([np.nan], sd=1), "mean must be a finite"),
        (lambda: sr.Gaussian(0, cov=[1, 2]), "square matrix"),
        (lambda: sr.Gaussian(0, precision=[[1, 1], [1, 1]]), "precision must be positive definite"),
    ],
)
def test_a_bad_prior_is_refused(build, message):
    with pytest.raises(sr.InputError, match=message):
        build()


def test_priors_that_are_evaluated_together_give_what_each_gives_alone():
    texts = [*WRITTEN, "uniform(-3, 0)", "loguniform(1, 9)", "normal(0, 7)", "lognormal(2, 1)", "circular(0, 6)"]
    whole = build_prior({f"p{i}": text for i, text in enumerate(texts)})
    z = 3 * np.random.default_rng(0).standard_normal((20, len(texts)))
    values, alone = whole.to_user(z), [build_prior({"p": text}) for text in texts]
    np.testing.assert_array_equal(values, np.hstack([each.to_user(z[:, [i]]) for i, each in enumerate(alone)]))
    densities = [each.log_density(values[0, [i]]) for i, each in enumerate(alone)]
    assert whole.log_density(values[0]) == pytest.approx(sum(densities))
    assert b"_batches" not in pickle.dumps(whole)
