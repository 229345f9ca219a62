"""Labelled predictions, Jacobians and noise are paired with labelled data by their labels, or refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import steinray as sr
from models.probing import evaluate
from steinray._models.base import Order
from steinray._store.local import StoreMismatch

PRIOR = {"a": "normal(0, 1)", "b": "normal(0, 1)"}
X, Y, SD = np.array([[1, 2, 3, 5], [2.5, 3.5, 6.5, 9], [0.5, 1, 2, 3]])
COVARIANCE = np.diag(SD**2) + 0.1 * np.outer(X, X)
Z, ORDER = np.random.default_rng(0).standard_normal((3, 2)), [2, 0, 3, 1]
DAYS = pd.date_range("2024-03-01", periods=4)
INDEXES = {
    "dates": DAYS,
    "dates with a zone": DAYS.tz_localize("Europe/Oslo"),
    "periods": DAYS.to_period(),
    "text": pd.Index(list("wxyz")),
    "categories": pd.CategoricalIndex(list("wxyz")),
    "floats": pd.Index(X / 10),
    "named row numbers": pd.RangeIndex(4, name="day"),
    "two levels": pd.MultiIndex.from_product([["p", "q"], [1, 2]], names=["site", "visit"]),
}


def line(p):
    return np.asarray(p["a"])[..., None] + np.multiply.outer(p["b"], X)


def shuffled(values, index=DAYS):
    return pd.Series(values, index).iloc[ORDER]


def assert_same(model, plain):
    got, expected = (evaluate(each._target(), Z, Order.CURVATURE) for each in (model, plain))
    assert got.tally.failed == 0
    np.testing.assert_allclose(got.points.energy, expected.points.energy)
    np.testing.assert_allclose(got.curvature, expected.curvature)


def plain(data=Y, noise=SD):
    return sr.InverseProblem(line, data, PRIOR, noise)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(list(INDEXES)), *[st.permutations(range(4))] * 3)
def test_the_order_of_labelled_values_does_not_matter(kind, of_data, of_prediction, of_noise):
    index = INDEXES[kind]
    data, noise = pd.Series(Y, index).iloc[of_data], pd.Series(SD, index).iloc[of_noise]
    assert_same(sr.InverseProblem(lambda p: pd.Series(line(p), index).iloc[of_prediction], data, PRIOR, noise), plain())


FORWARDS = {
    "a column": lambda p: shuffled(line(p)).to_frame(),
    "a row": lambda p: shuffled(line(p)).to_frame().T,
    "more labels": lambda p: pd.Series([7, *line(p)], DAYS.insert(0, pd.Timestamp("2020"))),
    "a DataArray": lambda p: xr.DataArray(shuffled(line(p))),
    "a default index": lambda p: pd.Series(line(p)),
}


@pytest.mark.parametrize("form", FORWARDS)
def test_each_form_of_prediction_lines_up(form):
    assert_same(sr.InverseProblem(FORWARDS[form], pd.Series(Y, DAYS), PRIOR, SD), plain())


@pytest.mark.parametrize(
    ("of_data", "of_prediction"),
    [
        (None, DAYS[::-1]),
        (None, [1, 2, 3, 4]),
        ([7, 3, 1, 0], None),
        ([1, 1, 0, 0], [1, 1, 0, 0]),
        ([0.3, 0.3, 0.6, 0.7], [3 * 0.1, 3 * 0.1, 6 * 0.1, 7 * 0.1]),
        (X / 10, np.float32(X / 10)),
    ],
)
def test_a_default_index_and_an_equal_one_pair_by_position(of_data, of_prediction):
    assert_same(
        sr.InverseProblem(lambda p: pd.Series(line(p), of_prediction), pd.Series(Y, of_data), PRIOR, SD), plain()
    )


def test_levels_pair_by_their_names():
    index = INDEXES["two levels"]
    assert_same(
        sr.InverseProblem(lambda p: shuffled(line(p), index).swaplevel(), pd.Series(Y, index), PRIOR, SD), plain()
    )


def test_replicates_share_a_prediction_and_a_missing_value_needs_none():
    data = pd.Series([1, 2, np.nan, 4], ["y", "w", "absent", "y"])
    model = sr.InverseProblem(lambda p: pd.Series(line(p), list("wxyz")), data, PRIOR, 1)
    assert_same(model, sr.InverseProblem(lambda p: line(p)[[2, 0, 2]], [1, 2, 4], PRIOR, 1))


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_each_output_lines_up(form):
    data = {"u": pd.Series(Y, DAYS), "v": pd.Series(-Y, DAYS)}
    model = sr.InverseProblem(
        lambda p: form({"v": shuffled(2 * line(p)), "u": shuffled(line(p))}), form(data), PRIOR, shuffled(SD)
    )
    assert_same(model, sr.InverseProblem(lambda p: {"u": line(p), "v": 2 * line(p)}, {"u": Y, "v": -Y}, PRIOR, SD))


def test_a_vectorized_result_lines_up_by_its_columns():
    def forward(p):
        return pd.DataFrame(line(p), columns=DAYS).iloc[:, ORDER]

    data = pd.Series(Y, DAYS)
    assert_same(sr.InverseProblem(forward, data, PRIOR, SD, vectorized=True), plain())
    assert_same(sr.InverseProblem(lambda p: {"y": forward(p)}, {"y": data}, PRIOR, SD, vectorized=True), plain())


@pytest.mark.parametrize(
    "columns", [{"b": X, "a": 1}, {"by a": 1, "by b": X}, {0: 1, 1: X, 2: 0}, {"s": 0, "b": X, "a": 1}]
)
@pytest.mark.parametrize("named", [False, True])
def test_a_jacobian_lines_up_by_its_rows_and_its_columns(columns, named):
    def wrapped(value):
        return {"y": value} if named else value

    table, prior = pd.DataFrame(columns, DAYS).iloc[ORDER], PRIOR | {"s": "halfnormal(1)"}
    models = [
        sr.InverseProblem(line, wrapped(pd.Series(Y, DAYS)), prior, "s", jacobian=lambda p: wrapped(table)),
        sr.InverseProblem(line, Y, prior, "s"),
    ]
    got, expected = (evaluate(model._target(), np.full((1, 3), 0.3), Order.GRADIENT) for model in models)
    np.testing.assert_allclose(got.points.gradient, expected.points.gradient)


def test_noise_lines_up_in_each_of_its_forms():
    data, covariance = pd.Series(Y, DAYS), pd.DataFrame(COVARIANCE, DAYS, DAYS).iloc[ORDER, ::-1]
    assert_same(plain(data, covariance), plain(noise=COVARIANCE))
    assert_same(plain(data, sr.noise.StudentT(shuffled(SD), shuffled(X))), plain(noise=sr.noise.StudentT(SD, X)))
    assert_same(sr.InverseProblem(line, data, PRIOR | {"s": shuffled(SD)}, "s"), plain())


@pytest.mark.parametrize(
    ("of_data", "other", "complaint"),
    [
        (DAYS, DAYS.shift(1), "lacks the data's label Timestamp.'2024-03-01"),
        (DAYS, list("wxyz"), "lacks the data's label"),
        ([1.7e9 + i for i in range(4)], [1.7e9 + i + 0.5 for i in range(4)], "lacks the data's label"),
        (list("wwxx"), list("xxww"), "repeats the label 'x'"),
        (ORDER, None, "by label or by position"),
        (None, ORDER, "by label or by position"),
    ],
)
def test_labels_that_do_not_match_are_refused(of_data, other, complaint):
    data = pd.Series(Y, of_data)
    with pytest.raises(sr.ModelError, match=f"forward must return values that line up with data.*{complaint}"):
        sr.sample(sr.InverseProblem(lambda p: pd.Series(line(p), other), data, PRIOR, 1), seed=0, progress=False)
    with pytest.raises(sr.InputError, match=f"noise does not line up with data.*{complaint}"):
        plain(data, pd.Series(SD, other))


def test_a_solver_that_gives_up_early_costs_only_its_point():
    model = sr.InverseProblem(
        lambda p: pd.Series(line(p), DAYS)[: 2 if p["a"] > 1 else 4], pd.Series(Y, DAYS), PRIOR, 1
    )
    got = evaluate(model._target(), [[0, 0], [2, 0]])
    assert (np.isfinite(got.points.energy).tolist(), got.tally.broken) == ([True, False], 1)


def test_predictions_are_in_the_order_of_the_data():
    model = sr.InverseProblem(lambda p: shuffled(line(p)), pd.Series(Y, DAYS), PRIOR, SD)
    result = sr.sample(plain(), seed=0, particles=8, max_iterations=1, verify=False, progress=False)
    prediction = sr.predict(model, result, draws=3, noise=False)
    np.testing.assert_allclose(prediction.draws, line(prediction.parameters))


def test_a_pickled_model_holds_nothing_of_pandas():
    model = plain(pd.Series(Y, INDEXES["two levels"]), shuffled(SD, INDEXES["two levels"]))
    assert b"pandas" not in pickle.dumps(model)


def test_a_store_of_calls_that_were_paired_by_position_is_not_believed(tmp_path):
    def forward(p):
        return shuffled(line(p))

    short = {"store": tmp_path, "seed": 0, "max_rounds": 2, "progress": False}
    sr.sample(sr.InverseProblem(forward, Y, PRIOR, SD), **short)
    with pytest.raises(StoreMismatch, match="forward gives"):
        sr.sample(sr.InverseProblem(forward, pd.Series(Y, DAYS), PRIOR, SD), **short)
