"""Each noise model against scipy.stats, and its derivatives against finite differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter, ValidationError
from scipy import stats

import steinray as sr
from models.probing import evaluate, numerical_gradient
from steinray._models.base import Order
from steinray._models.likelihood.noise_spec import NoiseSpec, noise_names, noise_of
from steinray._store.identity import identity_of

T = np.linspace(0.2, 3, 7)
Y = np.array([9.0, 12, 4, np.nan, 3, 1, 2])
SDS = np.array([1, 2, 0.5, np.nan, 1, 3, 2])
COVARIANCE = np.exp(-abs(T[:, None] - T)) + np.eye(7)
CURVE = {"a": stats.lognorm(0.5, scale=10), "k": stats.gamma(4, scale=0.2)}
S, U, EACH = stats.halfnorm(scale=2), stats.lognorm(0.7, scale=0.3), stats.lognorm(0.5, scale=np.arange(1, 8))
DF = stats.gamma(2, 0, 5)
N = sr.noise

# name: the noise, the priors that it adds, and the law of y
CASES = {
    "sd": (1.5, {}, lambda f, p: stats.norm(f, 1.5)),
    "sds": (SDS, {}, lambda f, p: stats.norm(f, SDS)),
    "name": ("s", {"s": S}, lambda f, p: stats.norm(f, p["s"])),
    "fixed name": ("s", {"s": 0.7}, lambda f, p: stats.norm(f, 0.7)),
    "a sd for each": ("s", {"s": EACH}, lambda f, p: stats.norm(f, p["s"])),
    "proportional": (N.Normal(0, "u"), {"u": U}, lambda f, p: stats.norm(f, p["u"] * f)),
    "combined": (N.Normal("s", "u"), {"s": S, "u": U}, lambda f, p: stats.norm(f, np.hypot(p["s"], p["u"] * f))),
    "one name twice": (N.Normal("u", "u"), {"u": U}, lambda f, p: stats.norm(f, p["u"] * np.hypot(1, f))),
    "lognormal": (N.LogNormal("u"), {"u": U}, lambda f, p: stats.lognorm(p["u"], scale=f)),
    "student": (N.StudentT(SDS, 4), {}, lambda f, p: stats.t(4, f, SDS)),
    "student df": (N.StudentT("s", "v"), {"s": S, "v": stats.gamma(2, 0, 5)}, lambda f, p: stats.t(p["v"], f, p["s"])),
    "laplace": (N.Laplace("s"), {"s": S}, lambda f, p: stats.laplace(f, p["s"])),
    "formula": ("s + u*F", {"s": S, "u": U}, lambda f, p: stats.norm(f, p["s"] + p["u"] * f)),
    "product": ("s * u", {"s": S, "u": U}, lambda f, p: stats.norm(f, p["s"] * p["u"])),
    "formula of any sign": ("exp(v) * F^0.5", {"v": stats.norm()}, lambda f, p: stats.norm(f, np.exp(p["v"]) * f**0.5)),
    "known formula": ("2 * s", {"s": 0.7}, lambda f, p: stats.norm(f, 1.4)),
    "formula of vectors": ("s * w", {"s": EACH, "w": T}, lambda f, p: stats.norm(f, p["s"] * T)),
    "laplace formula": (N.Laplace("s + u*F"), {"s": S, "u": U}, lambda f, p: stats.laplace(f, p["s"] + p["u"] * f)),
    "name and formula": (N.StudentT("F/v", "v"), {"v": DF}, lambda f, p: stats.t(p["v"], f, f / p["v"])),
    "poisson": (N.Poisson(), {}, lambda f, p: stats.poisson(f)),
    "negative binomial": (
        N.NegativeBinomial("u"),
        {"u": U},
        lambda f, p: stats.nbinom(1 / p["u"], 1 / (1 + p["u"] * f)),
    ),
    "nearly poisson": (
        N.NegativeBinomial("u"),
        {"u": stats.lognorm(1, scale=0.01)},
        lambda f, p: stats.nbinom(1 / p["u"], 1 / (1 + p["u"] * f)),
    ),
}


def decay(p):
    assert list(p) == ["a", "k"]
    return p["a"] * np.exp(-p["k"] * T)


def decay_jacobian(p):
    return np.column_stack([np.exp(-p["k"] * T), -T * decay(p)])


def problem(case, data=Y, **options):
    noise, prior, _ = CASES[case]
    return sr.InverseProblem(decay, data, CURVE | prior, noise, **options)


def points(target, n=6):
    return np.random.default_rng(1).standard_normal((n, target.description.dimension))


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_scipys_with_every_constant(case):
    target = problem(case)._target()
    z = points(target)
    got = evaluate(target, z).points
    for row, values, energy in zip(z, got.values, got.energy, strict=True):
        p = target.description.layout.split(values)
        each = log_density(CASES[case][2](decay({"a": p["a"], "k": p["k"]}), p), Y)
        assert -energy == pytest.approx(each[~np.isnan(Y)].sum() + stats.norm.logpdf(row).sum(), rel=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_agrees_with_finite_differences(case):
    exact, black_box = problem(case, jacobian=decay_jacobian)._target(), problem(case, step=1e-7)._target()
    z = points(exact)
    expected = numerical_gradient(exact, z)
    np.testing.assert_allclose(evaluate(exact, z, Order.GRADIENT).points.gradient, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(evaluate(black_box, z, Order.GRADIENT).points.gradient, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_root_gives_the_curvature(case):
    target = problem(case)._target()
    z, description = points(target), target.description
    root, curvature = (evaluate(target, z, order).curvature for order in (Order.ROOT, Order.CURVATURE))
    assert root.shape == (len(z), description.rank, description.dimension)
    np.testing.assert_allclose(np.eye(description.dimension) + root.swapaxes(1, 2) @ root, curvature, rtol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_a_point_gives_the_same_bits_in_any_batch(case):
    target = problem(case)._target()
    z = points(target, 19)
    whole = evaluate(target, z, Order.CURVATURE)
    for rows in ([0], [18], [3, 4, 5], list(range(1, 12))):
        part = evaluate(target, z[rows], Order.CURVATURE)
        assert np.array_equal(part.points.energy, whole.points.energy[rows])
        assert np.array_equal(part.points.gradient, whole.points.gradient[rows])
        assert np.array_equal(part.curvature, whole.curvature[rows])


OF_SEVEN = ("sds", "student", "a sd for each", "formula of vectors")


@pytest.mark.parametrize("case", [case for case in CASES if case not in OF_SEVEN])
def test_at_the_truth_the_curvature_is_near_the_fisher_information(case):
    noise, prior, law = CASES[case]
    truth = {name: np.array([entry.median()]) for name, entry in prior.items() if hasattr(entry, "median")}
    m, p = 40_000, {name: value[0] for name, value in truth.items()}
    data = law(np.full(m, 20.0), p).rvs(random_state=np.random.default_rng(0))
    model = sr.InverseProblem(lambda p: np.full(m, p["f"]), data, {"f": f"lognormal({np.log(20)}, 1)"} | prior, noise)
    target = model._target()
    d = target.description.dimension
    ahead, behind = (evaluate(target, sign * 1e-3 * np.eye(d)).points.energy for sign in (1, -1))
    here = evaluate(target, np.zeros((1, d)), Order.CURVATURE)
    ratio = np.diag(here.curvature[0]) / ((ahead + behind - 2 * here.points.energy) / 1e-6)
    assert ((ratio > 0.7) & (ratio < 1.4)).all(), ratio


def test_the_curvature_of_an_unknown_sd_grows_with_the_misfit():
    model = sr.InverseProblem(
        lambda p: np.full(4, p["a"]), [0] * 4, {"a": "normal(0, 10)", "s": "lognormal(0, 2)"}, "s"
    )
    curvature = evaluate(model._target(), np.array([[0.0, 0], [1, 0]]), Order.CURVATURE).curvature
    assert curvature[:, 1, 1] == pytest.approx([1 + 2 * 4 * 2**2, 1 + 2 * 400 * 2**2])


@given(st.floats(-30, -15), st.integers(0, 1000), st.floats(0.1, 1000))
def test_a_vanishing_dispersion_is_poisson(log_dispersion, count, mean):
    prior = {"f": f"normal({mean}, 1)", "u": f"lognormal({log_dispersion}, 1)"}
    target = sr.InverseProblem(lambda p: [p["f"]], [count], prior, N.NegativeBinomial("u"))._target()
    got = evaluate(target, np.zeros((1, 2)), Order.GRADIENT).points
    first_order = np.exp(log_dispersion) * ((count - mean) ** 2 - count) / 2
    expected = stats.poisson.logpmf(count, mean) + first_order - np.log(2 * np.pi)
    assert -got.energy[0] == pytest.approx(expected, abs=1e-4)
    assert -got.gradient[0, 1] == pytest.approx(first_order, rel=1e-2, abs=1e-9)


@pytest.mark.parametrize("noise", [N.Poisson(), N.NegativeBinomial(0.1)], ids=repr)
def test_a_count_of_zero_may_have_a_prediction_of_zero(noise):
    with_zero = sr.InverseProblem(lambda p: [0, p["a"]], [0, 3], {"a": "lognormal(0, 1)"}, noise)
    without = sr.InverseProblem(lambda p: [p["a"]], [3], {"a": "lognormal(0, 1)"}, noise)
    got, expected = (evaluate(model._target(), np.array([[0.3]]), Order.CURVATURE) for model in (with_zero, without))
    assert got.points.smooth.all()
    assert got.points.energy == pytest.approx(expected.points.energy)
    assert got.curvature == pytest.approx(expected.curvature)


@pytest.mark.parametrize(
    ("noise", "value"), [(N.Poisson(), -1), (N.NegativeBinomial(1), 0), (N.LogNormal(1), 0), (N.Normal(0, 0.1), 0)]
)
def test_a_prediction_that_the_noise_rules_out_is_named(noise, value):
    model = sr.InverseProblem(lambda p: [p["a"], value], [1, 2], {"a": "lognormal(0, 1)"}, noise)
    with pytest.raises(sr.ModelError, match=rf"forward returned {value} for data\[1\], where {type(noise).__name__}"):
        sr.sample(model, seed=0, progress=False)


def test_a_formula_that_is_not_positive_is_named():
    model = sr.InverseProblem(lambda p: [p["a"], -3], [1, 2], {"a": "lognormal(0, 1)"}, "1 + F")
    assert model.evaluate({"a": 1}).log_likelihood == -np.inf
    with pytest.raises(sr.ModelError, match=r"sd, 1 \+ F, is -2 for data\[1\], where forward returned -3"):
        sr.sample(model, seed=0, progress=False)


def test_a_name_in_the_prior_is_never_a_formula_and_f_is_never_both():
    for name in ("s-1", "F"):
        model = sr.InverseProblem(decay, Y, CURVE | {name: S}, name)
        point = {"a": 9, "k": 1}
        assert model.evaluate(point | {name: 2}).log_density == problem("name").evaluate(point | {"s": 2}).log_density
    with pytest.raises(sr.InputError, match=r"F is the prediction\. Give the parameter F another name"):
        sr.InverseProblem(decay, Y, CURVE | {"F": S}, "2 * F")


@pytest.mark.parametrize("case", ["laplace", "formula", "laplace formula"])
def test_draws_and_scores_follow_the_law(case):
    noise, prior, law = CASES[case]
    mean, p = np.linspace(1, 30, 4000), {"f": 0, "s": 1.5, "u": 0.2}
    data = law(mean, p).rvs(random_state=np.random.default_rng(0))
    model = pickle.loads(pickle.dumps(sr.InverseProblem(np.exp, data, {"f": "normal(0, 1)"} | prior, noise)))
    block, values = model._likelihood.blocks[None], np.array([p[name] for name in ["f", *prior]])
    np.testing.assert_allclose(block.scores(mean, values), stats.norm.ppf(law(mean, p).cdf(data)), atol=1e-9)
    drawn = block.draw(mean, values, np.random.default_rng(1))
    assert stats.kstest(law(mean, p).cdf(drawn), "uniform").pvalue > 0.01


def test_a_store_tells_apart_formulas_that_hold_only_near_the_data():
    first, spaced, second = (
        identity_of(sr.InverseProblem(decay, Y + 100, CURVE | {"u": U}, noise)._target())
        for noise in ("u*(F-50)", "u * (F - 50)", "u*(F-60)")
    )
    assert first.difference(spaced) is None
    assert first.difference(second) == "prior, bounds, data or noise"


def test_a_covariance_drops_the_rows_and_columns_of_missing_values():
    target = sr.InverseProblem(decay, Y, CURVE, COVARIANCE, jacobian=decay_jacobian)._target()
    z, seen = points(target), ~np.isnan(Y)
    got = evaluate(target, z, Order.GRADIENT).points
    for row, (a, k), energy in zip(z, got.values, got.energy, strict=True):
        law = stats.multivariate_normal(decay({"a": a, "k": k})[seen], COVARIANCE[np.ix_(seen, seen)])
        assert -energy == pytest.approx(law.logpdf(Y[seen]) + stats.norm.logpdf(row).sum())
    np.testing.assert_allclose(got.gradient, numerical_gradient(target, z), rtol=1e-6)


@pytest.mark.parametrize(
    ("noise", "data", "message"),
    [
        (0, [1, 2], "sd must be positive"),
        ([1, -1], [1, 2], "sd must be positive and finite, not -1"),
        ([1, np.nan], [1, 2], "not nan"),
        ([1, 1, 1], [1, 2], r"one sd, 2 sds or a \(2, 2\) covariance"),
        ([[1, 2], [2, 1]], [1, 2], "positive definite"),
        ([[1, 0.5], [0, 1]], [1, 2], "symmetric"),
        ("sigm", [1, 2], "Did you mean 'sigma'"),
        ("a", [1, 2], "allows a negative noise sd"),
        ("three", [1, 2], r"prior\['three'\] is the noise's sd"),
        ("sigma + b*F", [1, 2], "prior has no 'b'"),
        ("sigma * (F", [1, 2], r"neither a name in prior nor a formula. At its end: expected an operator or '\)'"),
        ("three * F", [1, 2], r"prior\['three'\] is in the noise's formula, so it must hold one number or 2"),
        ("1 - 2", [1, 2], "sd must be positive and finite, not -1"),
        (N.Laplace(0), [1, 2], "scale must be positive"),
        (None, [1, 2], "For an unknown sd"),
        (stats.halfnorm(), [1, 2], "For an unknown sd"),
        (N.Poisson, [1, 2], "give Poisson its arguments"),
        (N.Poisson(), [1, 2.5], r"data\[1\] is 2.5, but Poisson noise takes counts"),
        (N.NegativeBinomial(1), [np.nan, -1], r"data\[1\] is -1"),
        (N.NegativeBinomial(0), [1, 2], "dispersion must be positive"),
        (N.LogNormal(1), [0, 2], r"data\[0\] is 0"),
        (N.StudentT(1, [4, 4, 4]), [1, 2], "df must hold one number or 2"),
        (N.Normal(0, 0), [1, 2], "sd must be positive"),
        ({"y": 1}, [1, 2], "data must be one with the same keys"),
        ({"y": 1}, {"y": [1], "z": [2]}, "no entry for the output 'z'"),
        ({"y": 1, "cases": 1}, {"y": [1], "case": [2]}, "Did you mean 'case'"),
        ({"y": N.Poisson()}, pd.DataFrame({"y": [0.5]}), r"data\['y'\]\[0\] is 0.5"),
    ],
)
def test_bad_noise_is_refused_where_the_model_is_written(noise, data, message):
    prior = {"a": "normal(0, 1)", "sigma": "halfnormal(1)", "three": stats.expon(scale=[1, 2, 3])}
    with pytest.raises(sr.InputError, match=message):
        sr.InverseProblem(decay, data, prior, noise)


@pytest.mark.parametrize("argument", [None, stats.halfnorm(), [[1, 2]], ["a", "b"]])
def test_a_noise_model_refuses_an_argument_of_the_wrong_sort(argument):
    with pytest.raises(sr.InputError, match="the sd of StudentT must"):
        N.StudentT(argument, 4)


WIRE = TypeAdapter(NoiseSpec)


@pytest.mark.parametrize(
    ("wire", "case", "names"),
    [
        (1.5, "sd", []),
        ([1, 2, 0.5, None, 1, 3, 2], "sds", []),
        ("s", "name", ["s"]),
        ({"kind": "normal", "sd": "s", "proportional": "u"}, "combined", ["s", "u"]),
        ({"kind": "lognormal", "sd": "u"}, "lognormal", ["u"]),
        ({"kind": "student_t", "sd": [1, 2, 0.5, None, 1, 3, 2], "df": 4}, "student", []),
        ({"kind": "laplace", "scale": "s + u*F"}, "laplace formula", ["s + u*F"]),
        ({"kind": "poisson"}, "poisson", []),
        ({"kind": "negative_binomial", "dispersion": "u"}, "negative binomial", ["u"]),
    ],
)
def test_noise_as_json_is_the_same_noise(wire, case, names):
    spec = WIRE.validate_json(WIRE.dump_json(WIRE.validate_python(wire)))
    sent, own = sr.InverseProblem(decay, Y, CURVE | CASES[case][1], noise_of(spec))._target(), problem(case)._target()
    assert np.array_equal(evaluate(sent, points(own)).points.energy, evaluate(own, points(own)).points.energy)
    assert noise_names(spec) == names


@pytest.mark.parametrize(
    ("wire", "message"),
    [
        ({"kind": "student"}, "Did you mean 'student_t'"),
        ({"sd": 1}, "no kind of noise None"),
        ({"kind": "student_t", "sd": 1}, "student_t noise needs df"),
        ({"kind": "poisson", "sd": 1}, "takes no arguments, not sd"),
        ({"kind": "normal", "sd": 1, "scale": 1}, "no argument 'scale'"),
        ({"kind": "normal", "sd": {}}, "sd must be a number"),
        (True, "It must be a sd"),
        (float("nan"), "It must be a sd"),
        (["a"], "It must be a sd"),
    ],
)
def test_bad_json_noise_gets_one_clear_error(wire, message):
    with pytest.raises(ValidationError, match=message) as caught:
        WIRE.validate_python(wire)
    assert caught.value.error_count() == 1
