"""A bare density: its transforms, the chain rule through them, and finite differences at any scale."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import steinray as sr
from models.probing import central, evaluate, numerical_gradient
from steinray._models.base import Order
from steinray._models.constraints import Transform

PARAMETERS = {"b": sr.Real(2), "s": sr.Positive(), "r": sr.Interval([-1, -np.inf], [3, 2])}
MIX = np.random.default_rng(0).standard_normal((5, 5)) / 3
X = np.random.default_rng(1).standard_normal((6, 5))


def mixed(p):
    return (np.concatenate([p["b"], np.asarray(p["s"])[..., None], p["r"]], -1)[..., None, :] * MIX).sum(-1)


def logp(p):
    return -np.cosh(mixed(p)).sum(-1)


def grad(p):
    return -(np.sinh(mixed(p))[..., None] * MIX).sum(-2)


def hessian(p):
    return -(MIX.T * np.cosh(mixed(p))[..., None, :]) @ MIX


@pytest.mark.parametrize(
    ("support", "law"),
    [
        (sr.Real(), stats.norm(1, 2)),
        (sr.Positive(), stats.gamma(3)),
        (sr.Interval(-2, 5), stats.beta(2, 3, -2, 7)),
        (sr.Interval(4, np.inf), stats.expon(4)),
        (sr.Interval(-np.inf, 1), stats.weibull_max(2, 1)),
    ],
)
def test_a_transform_keeps_a_laws_mass_and_mean(support, law):
    target = sr.LogDensity(lambda p: law.logpdf(p["a"]), {"a": support}, vectorized=True)._target()
    x = np.linspace(-25, 25, 5001)
    got = evaluate(target, x[:, None]).points
    assert integrate.trapezoid(np.exp(-got.energy), x) == pytest.approx(1)
    assert integrate.trapezoid(np.exp(-got.energy) * got.values[:, 0], x) == pytest.approx(law.mean())


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e9), st.floats(-700, 700))
def test_no_value_lies_beyond_a_bound(low, width, x):
    assert low <= Transform({"a": sr.Interval(low, low + width)}).to_user(np.array([[x]])) <= low + width


def test_the_inverse_transform():
    transform = Transform(PARAMETERS)
    np.testing.assert_allclose(transform.from_user(transform.to_user(X)), X)
    assert np.isfinite(transform.from_user(np.array([[0.0, 0, -1, 4, 3]]))).tolist() == [[1, 1, 0, 0, 0]]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("derivatives", "error"),
    [({"grad": grad, "hessian": hessian}, 1e-6), ({"grad": grad}, 0.02), ({"hessian": hessian}, 0.02), ({}, 0.03)],
    ids=["both", "grad", "hessian", "neither"],
)
def test_the_chain_rule_and_differences_agree_with_the_energy(derivatives, error, vectorized):
    target = sr.LogDensity(logp, PARAMETERS, vectorized=vectorized, **derivatives)._target()
    got = evaluate(target, X, Order.CURVATURE)
    np.testing.assert_allclose(got.points.gradient, numerical_gradient(target, X), rtol=error, atol=error)
    exact = sr.LogDensity(logp, PARAMETERS, grad=grad)._target()
    expected = central(lambda at: evaluate(exact, at, Order.GRADIENT).points.gradient, X)
    np.testing.assert_allclose(got.curvature, expected, rtol=error, atol=error)
    for rows in ([0], [2, 3, 4]):
        part = evaluate(target, X[rows], Order.CURVATURE)
        assert np.array_equal(part.points.gradient, got.points.gradient[rows])
        assert np.array_equal(part.curvature, got.curvature[rows])


@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(0, 1e5), st.booleans())
def test_differences_find_each_parameters_own_scale(first, second, constant, with_grad):
    sd, precision = 10 ** np.array([first, second]), np.array([[1, 0.5], [0.5, 1]])

    def student(x):
        return -constant - 3 * np.log1p((x / sd - 7) @ precision @ (x / sd - 7) / 6)

    def slope(x):
        u = x / sd - 7
        return -(precision @ u) / (1 + u @ precision @ u / 6) / sd

    x = (7 + np.array([[0.5, 0.2]])) * sd
    got = evaluate(sr.LogDensity(student, 2, grad=slope if with_grad else None)._target(), x, Order.CURVATURE)
    np.testing.assert_allclose(got.points.gradient[0] * sd, -slope(x[0]) * sd, rtol=0.05)
    expected = central(lambda u: -slope(u[0] * sd)[None] * sd, x / sd)[0]
    np.testing.assert_allclose(got.curvature[0] * np.outer(sd, sd), expected, atol=0.07)


def test_differences_survive_float32():
    target = sr.LogDensity(lambda x: np.float32(-300 - x @ x / 2), 2)._target()
    got = evaluate(target, X[:, :2], Order.CURVATURE)
    np.testing.assert_allclose(got.points.gradient, X[:, :2], atol=0.02)
    np.testing.assert_allclose(got.curvature, np.tile(np.eye(2), (6, 1, 1)), atol=0.1)


def test_differences_shorten_their_step_at_a_wall():
    target = sr.LogDensity(lambda x: -(x @ x) / 2 - x[0] if x[0] > 0 else -np.inf, 2)._target()
    got = evaluate(target, [[1e-4, 1], [-1, 1]], Order.CURVATURE)
    assert got.points.smooth.tolist() == [True, False]
    assert got.points.gradient[0] == pytest.approx([1.0001, 1], rel=1e-4)


@pytest.mark.parametrize("form", [float, int, np.float32, np.array, np.atleast_1d, np.atleast_2d, lambda v: [v]])
def test_logp_may_return_its_number_in_any_form(form):
    assert evaluate(sr.LogDensity(lambda x: form(-x[0]), 1)._target(), [[3]]).points.energy[0] == 3


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_what_is_not_finite_has_density_zero(value):
    got = evaluate(sr.LogDensity(lambda x: value, 1)._target(), [[0]], Order.CURVATURE)
    assert (got.points.energy[0], got.tally.calls, got.tally.not_finite) == (np.inf, 1, 1)


def test_a_point_that_overflows_is_never_passed_on():
    got = evaluate(sr.LogDensity(lambda p: pytest.fail("called"), {"s": sr.Positive()})._target(), [[800]])
    assert (got.points.energy[0], got.tally.calls) == (np.inf, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logp": lambda x: None}, "logp must return one number, but returned None"),
        ({"logp": lambda x: x}, r"one number, but returned shape \(2,\)"),
        ({"logp": lambda x: x[0] > 0}, "one number, but returned bool"),
        ({"logp": lambda x: float(x.sum()), "vectorized": True}, r"shape \(3,\), but returned shape \(\)"),
        ({"grad": lambda x: x[:1]}, r"grad must return an array of shape \(2,\)"),
        ({"hessian": lambda x: x}, r"hessian must return an array of shape \(2, 2\)"),
    ],
)
def test_a_result_of_the_wrong_sort_is_an_error(options, message):
    target = sr.LogDensity(**{"logp": lambda x: -x @ x, "parameters": 2} | options)._target()
    with pytest.raises(sr.ModelError, match=message):
        evaluate(target, X[:3, :2], Order.CURVATURE)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        *((lambda bad=bad: sr.LogDensity(sum, bad), "must be a positive integer") for bad in (0, True, 2.0, ["a"])),
        (lambda: sr.LogDensity(sum, {}), "no free parameter"),
        (lambda: sr.LogDensity(sum, {"a": sr.Real}), r"parameters\['a'\] must be sr.Real\(\)"),
        (lambda: sr.LogDensity(2, sum), "logp must be a function"),
        *((lambda bad=bad: sr.Real(bad), "shape must be") for bad in (0, -1, 2.5, (2, 0), "2", None)),
        (lambda: sr.Interval(1, 1), "needs low < high"),
        (lambda: sr.Interval(np.nan, 1), "needs low < high"),
        (lambda: sr.Interval([0, 0], 1, shape=3), "do not fit the shape"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(sr.InputError, match=message):
        build()
