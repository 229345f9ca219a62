"""An inverse problem: what its functions are given, what they may return, its outputs and its missing values."""

import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import steinray as sr
from models.probing import evaluate, numerical_gradient
from steinray._models.base import Order

ONE = {"a": "normal(0, 1)"}
Z = np.random.default_rng(0).standard_normal((7, 5))


def test_forward_gets_its_own_copy_of_each_parameter_in_order_without_the_noise():
    seen = []

    def forward(p):
        seen.append(pickle.loads(pickle.dumps(p)))
        p["w"] *= 0
        p["times"] *= 0
        return [p.pop("a")]

    prior = {"dose": 4, "w": stats.norm([[1, 2], [3, 4]]), "s": "halfnormal(1)", "times": [1, 2], "a": "normal(5, 1)"}
    got = evaluate(sr.InverseProblem(forward, [0], prior, "s")._target(), np.zeros((2, 6)))
    for p in seen:
        assert [(key, np.asarray(value).tolist()) for key, value in p.items()] == [
            ("dose", 4),
            ("w", [[1, 2], [3, 4]]),
            ("times", [1, 2]),
            ("a", 5),
        ]
        assert isinstance(p["a"], float)
        assert isinstance(p["dose"], float)
    assert got.points.values[:, :4].tolist() == [[1, 2, 3, 4]] * 2


def test_later_changes_to_the_data_or_a_reused_buffer_change_nothing():
    data, buffer = np.array([1.0, 2]), np.empty(2)

    def forward(p):
        buffer[:] = p["a"]
        return buffer

    model = sr.InverseProblem(forward, data, ONE, 1)
    data[:] = 0
    assert evaluate(model._target(), [[0], [2]], Order.GRADIENT).points.gradient.ravel() == pytest.approx([-3, 3])


PRIOR = {"s": "halfnormal(1)", "b": stats.lognorm([0.3, 0.5]), "gain": 2, "k": "uniform(0, 1)", "u": "exponential(1)"}
DATA = {"level": [1.0, np.nan, 3], "count": [2, 0], "rate": [0.5]}
NOISE = {"count": sr.noise.NegativeBinomial("u"), "level": "s", "rate": sr.noise.LogNormal("s")}
TIMES = np.arange(3.0)


def three(p):
    b, k, gain = p["b"], np.asarray(p["k"])[..., None], np.asarray(p["gain"])[..., None]
    return {"rate": k * gain, "unused": None, "count": b * k, "level": b[..., :1] + b[..., 1:] * TIMES}


def three_jacobian(p):
    (b0, b1), k = p["b"], p["k"]
    return {"level": np.c_[np.ones(3), TIMES, np.zeros(3)], "count": [[k, 0, b0], [0, k, b1]], "rate": [0, 0, 2]}


def stacked(p):
    return np.vstack(list(three_jacobian(p).values()))


def with_noise_columns(p):
    return np.pad(stacked(p), ((0, 0), (1, 1)))


def batched(function):
    def each(p):
        results = [function({key: value[i] for key, value in p.items()}) for i in range(len(p["k"]))]
        return {key: [r[key] for r in results] for key in results[0]} if isinstance(results[0], dict) else results

    return each


def test_several_outputs_add_their_densities_and_may_share_a_noise_parameter():
    target = sr.InverseProblem(three, DATA, PRIOR, NOISE)._target()
    got = evaluate(target, Z).points
    for z, (s, b0, b1, k, u), energy in zip(Z, got.values, got.energy, strict=True):
        expected = stats.norm([b0, b0 + 2 * b1], s).logpdf([1, 3]).sum() + stats.lognorm(s, scale=2 * k).logpdf(0.5)
        expected += stats.nbinom(1 / u, 1 / (1 + u * k * np.array([b0, b1]))).logpmf([2, 0]).sum()
        assert -energy == pytest.approx(expected + stats.norm.logpdf(z).sum())


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("jacobian", [None, three_jacobian, stacked, with_noise_columns])
def test_every_form_of_jacobian_gives_the_gradient_and_the_counted_calls(jacobian, vectorized):
    given = batched(jacobian) if jacobian and vectorized else jacobian
    target = sr.InverseProblem(three, DATA, PRIOR, NOISE, jacobian=given, step=1e-7, vectorized=vectorized)._target()
    got = evaluate(target, Z, Order.ROOT)
    np.testing.assert_allclose(got.points.gradient, numerical_gradient(target, Z), rtol=1e-4, atol=1e-5)
    assert got.tally.calls == len(Z) * target.description.calls(Order.ROOT) == len(Z) * (1 if jacobian else 4)
    curvature = evaluate(target, Z, Order.CURVATURE).curvature
    np.testing.assert_allclose(np.eye(5) + got.curvature.swapaxes(1, 2) @ got.curvature, curvature)
    assert np.array_equal(evaluate(target, Z[4:5], Order.CURVATURE).curvature[0], curvature[4])


def test_a_model_survives_the_standard_librarys_pickle():
    model = sr.InverseProblem(three, DATA, PRIOR, NOISE)
    energies = [evaluate(each._target(), Z).points.energy for each in (model, pickle.loads(pickle.dumps(model)))]
    assert np.array_equal(*energies)


@pytest.mark.parametrize(
    "data",
    [
        [1, np.nan, 3],
        [1, None, 3],
        np.array([[1], [np.nan], [3]], np.float32),
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64", index=[7, 5, 6]),
        pd.DataFrame({"y": [1, np.nan, 3]}),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_missing_value_is_left_out_and_the_model_is_not_blamed(data):
    holed = sr.InverseProblem(lambda p: [p["a"], np.nan, 2 * p["a"]], data, ONE | {"s": "halfnormal(1)"}, "s")
    without = sr.InverseProblem(lambda p: [p["a"], 2 * p["a"]], [1, 3], ONE | {"s": "halfnormal(1)"}, "s")
    got, expected = (evaluate(model._target(), Z[:, :2], Order.CURVATURE) for model in (holed, without))
    assert got.tally.failed == 0
    assert np.array_equal(got.points.energy, expected.points.energy)
    assert np.array_equal(got.curvature, expected.curvature)


def test_a_table_with_holes_and_an_empty_column_has_the_closed_form_posterior():
    table = pd.DataFrame({"near": [1, np.nan, 2], "far": [np.nan, np.nan, 6], "lost": np.nan})
    model = sr.InverseProblem(
        lambda p: pd.DataFrame({"far": [2 * p["a"]] * 3, "near": p["a"], "lost": 0}),
        table,
        ONE,
        {"near": 1, "far": 2, "lost": np.eye(3)},
    )
    result = sr.sample(model, seed=0, progress=False)
    assert (result.verdict.status, result.verdict.warnings, result.stats.failed_calls) == ("verified", [], 0)
    assert (result.draws["a"].mean(), result.draws["a"].std()) == pytest.approx((1.5, 0.5), abs=0.05)


@pytest.mark.parametrize("form", [list, tuple, pd.Series, np.float32, np.vstack, np.complex128, np.ma.array, np.int64])
def test_forward_may_return_any_array_of_numbers(form):
    got = evaluate(sr.InverseProblem(lambda p: form([p["a"], 3]), [1, 1], ONE, 1)._target(), [[2]])
    assert got.points.energy[0] == pytest.approx(2 + 0.5 + 2 + 1.5 * np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("fault", "broken"),
    [
        (lambda: 1 / 0, 1),
        (sys.exit, 1),
        (lambda: [1.0], 1),
        (lambda: np.nan, 0),
        (lambda: np.float32("inf"), 0),
        (lambda: [1, -np.inf], 0),
        (lambda: [1, 1j], 0),
        (lambda: np.ma.array([1, 2], mask=[0, 1]), 0),
    ],
)
def test_a_failure_costs_one_call_and_spares_the_other_points(fault, broken):
    model = sr.InverseProblem(lambda p: fault() if p["a"] > 1 else [p["a"]] * 2, [0, 0], ONE, 1)
    got = evaluate(model._target(), [[0.5], [2], [-1]], Order.CURVATURE)
    assert got.points.smooth.tolist() == [True, False, True]
    assert (got.points.energy[1], got.points.gradient[1, 0], got.curvature[1, 0, 0]) == (np.inf, 0, 0)
    assert (got.tally.calls, got.tally.broken, got.tally.not_finite) == (5, broken, 1 - broken)


def test_a_vectorized_batch_that_raises_is_tried_point_by_point():
    def forward(p):
        assert (p["a"] < 1).all()
        return p["a"]

    got = evaluate(sr.InverseProblem(forward, [0], ONE, 1, vectorized=True)._target(), [[0], [2], [-1]])
    assert np.isfinite(got.points.energy).tolist() == [True, False, True]
    assert "assert" in got.tally.broken_examples[0].traceback


def test_an_interrupt_is_not_swallowed():
    def forward(p):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(sr.InverseProblem(forward, [0], ONE, 1)._target(), [[0]])


@pytest.mark.parametrize(
    ("forward", "data", "message"),
    [
        (lambda p: None, [1, 2], "is a `return` missing"),
        (lambda p: 1.0, [1, 2], r"shape \(2,\), but returned shape \(\)"),
        (lambda p: [1, 2, 3], [1, 2], r"shape \(2,\), but returned shape \(3,\)"),
        (lambda p: [1], [1, 2], r"shape \(2,\), but returned shape \(1,\)"),
        (lambda p: ["1", "2"], [1, 2], "but returned list"),
        (lambda p: [1, [2, 3]], [1, 2], "but returned list"),
        (lambda p: {"y": [1, 2]}, [1, 2], "but returned dict"),
        (lambda p: [1, 2], {"y": [1], "z": [2]}, "a dict with the keys 'y', 'z'"),
        (lambda p: {"y": 1}, {"y": [1], "z": [2]}, "one without 'z'"),
        (lambda p: {"y": [1, 2], "z": 1}, {"y": [1], "z": [2]}, r"shape \(1,\) for 'y'"),
    ],
)
def test_a_result_of_the_wrong_sort_is_an_error_with_its_point(forward, data, message):
    with pytest.raises(sr.ModelError, match=message) as caught:
        sr.sample(sr.InverseProblem(forward, data, ONE, 1), seed=0, progress=False)
    assert list(caught.value.parameters) == ["a"]


def test_a_transposed_jacobian_is_an_error():
    model = sr.InverseProblem(
        lambda x: [*x, 0], [1, 2, 3], sr.Gaussian([0, 0], sd=1), 1, jacobian=lambda x: np.eye(2, 3)
    )
    with pytest.raises(sr.ModelError, match=r"jacobian must return an array of shape \(3, 2\)"):
        evaluate(model._target(), [[0, 0]], Order.GRADIENT)


def test_differences_survive_six_printed_digits():
    model = sr.InverseProblem(lambda p: [float(f"{np.exp(p['a']):.6g}")], [0], ONE, 1)
    z = Z[:, :1]
    np.testing.assert_allclose(
        evaluate(model._target(), z, Order.GRADIENT).points.gradient, z + np.exp(2 * z), atol=0.03
    )


@pytest.mark.parametrize("named", [False, True])
def test_three_thousand_parameters_need_no_square_array(named):
    d, design = 3000, np.random.default_rng(0).standard_normal((10, 3000))
    prior = {"w": stats.norm(np.zeros(d)), "s": "halfnormal(1)"} if named else sr.Gaussian(np.zeros(d), sd=1)
    tracemalloc.start()
    try:
        model = sr.InverseProblem(
            lambda p: design @ (p["w"] if named else p),
            np.ones(10),
            prior,
            "s" if named else 1,
            jacobian=lambda p: design,
        )
        root = evaluate(model._target(), np.zeros((4, d + named)), Order.ROOT).curvature
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert root.shape == (4, 10 + named, d + named)
    assert peak < d * d  # less than an array of bytes would take


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": [1]}, "forward must be a function"),
        ({"jacobian": np.eye(1)}, "jacobian must be a function"),
        ({"step": 0}, "step must be above 0"),
        ({"data": []}, "no observation"),
        ({"data": {}}, "no observation"),
        ({"data": [np.nan]}, "no observation"),
        ({"data": [1, np.inf]}, r"data\[1\] is infinite"),
        ({"data": np.eye(2)}, "data must be a vector"),
        ({"data": [1j]}, "must hold real numbers"),
        ({"data": pd.DataFrame({"y": [1], "site": ["north"]})}, r"data\['site'\] must hold real numbers"),
        ({"data": pd.Series(pd.to_datetime(["2020-01-01"]))}, "must hold real numbers"),
        ({"data": pd.DataFrame([[1, 2]], columns=["y", "y"])}, "two columns"),
        ({"prior": sr.Gaussian(0, sd=1), "noise": "s"}, "prior must be a dict that holds it"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.InverseProblem(**{"forward": sum, "data": [1], "prior": ONE, "noise": 1} | options)


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_an_imaginary_part_that_is_rounding_is_dropped(precision):
    wave = np.array([3, 0, 1, -2, 0, 5, 1], precision)
    model = sr.InverseProblem(lambda p: np.fft.ifft(np.fft.fft(wave)), np.zeros(7), ONE, 1)
    np.testing.assert_allclose(model.evaluate({"a": 1}).predicted, wave.real, atol=1e-5)


def test_one_points_size_does_not_hide_anothers_imaginary_part():
    model = sr.InverseProblem(lambda p: np.where(p["a"] > 0, 1e20, 1j), [0], ONE, 1, vectorized=True)
    assert np.isfinite(evaluate(model._target(), [[1], [-1]]).points.energy).tolist() == [True, False]


@pytest.mark.parametrize(
    "model",
    [
        sr.InverseProblem(lambda p: [p["a"], 1j], [0, 0], ONE, 1),
        sr.InverseProblem(lambda p: {"u": [1], "v": [1j]}, {"u": [0], "v": [0]}, ONE, 1),
        sr.LogDensity(lambda x: 1j - x @ x, 1),
    ],
)
def test_a_complex_result_is_named_as_the_cause(model):
    with pytest.raises(sr.ModelError, match="returned a complex number"):
        sr.sample(model, seed=0, progress=False)
