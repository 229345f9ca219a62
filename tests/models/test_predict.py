"""Predictions, against the closed forms of a straight line and the moments of each noise model."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import steinray as sr

T = np.array([0.0, 1, 2, 3])
Y = pd.Series([1.1, np.nan, 4.8, 7.2], pd.Index(T, name="hour"))
PRIOR = {"a": "normal(0, 5)", "b": "normal(0, 5)", "shift": 0}
N = sr.noise


def line(p, t=T):
    return p["a"] + p["b"] * t + p["shift"]


MODEL = sr.InverseProblem(line, Y, PRIOR, 0.5)


@pytest.fixture(scope="module")
def fit():
    yield sr.sample(MODEL, seed=0, progress=False)
    plt.close("all")


def at(fit, **values):
    """A result whose every draw is one point."""
    return dataclasses.replace(fit, draws={name: np.array([value], float) for name, value in values.items()})


@pytest.mark.parametrize("noise", [False, True])
def test_new_times_match_the_closed_form(fit, noise):
    design, new = np.c_[np.ones(3), T[[0, 2, 3]]], np.c_[np.ones(2), [1.5, 10]]
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 25)
    mean = new @ covariance @ design.T @ Y.dropna() / 0.25
    sd = np.sqrt(np.diag(new @ covariance @ new.T) + 0.25 * noise)
    got = sr.predict(MODEL, fit, draws=2000, forward=lambda p: line(p, new[:, 1]), noise=noise)
    assert got.shape == (2000, 2)
    assert (abs(np.mean(got, 0) - mean) < 0.15 * sd).all()
    assert got.draws.std(0) == pytest.approx(sd, rel=0.1)


def test_each_row_belongs_to_its_parameters_and_missing_values_are_predicted(fit):
    got = sr.predict(MODEL, fit, noise=False)
    np.testing.assert_array_equal(got.draws, got.parameters["a"][:, None] + got.parameters["b"][:, None] * T)
    table = got.summary()
    assert table.index.equals(Y.index)
    assert table["data"].equals(Y)
    np.testing.assert_allclose(table["q95"], np.quantile(got.draws, 0.95, axis=0))


def test_the_seed_decides_the_draws(fit):
    assert np.array_equal(sr.predict(MODEL, fit), sr.predict(lambda: MODEL, fit))
    assert not np.array_equal(sr.predict(MODEL, fit), sr.predict(MODEL, fit, seed=1))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("s", stats.norm(6, 0.4)),
        (N.Normal("s", 0.05), stats.norm(6, 0.5)),
        (N.LogNormal("s"), stats.lognorm(0.4, scale=6)),
        (N.StudentT("s", 3), stats.t(3, 6, 0.4)),
        (N.Poisson(), stats.poisson(6)),
        (N.NegativeBinomial("s"), stats.nbinom(2.5, 1 / 3.4)),
    ],
)
def test_noise_is_drawn_from_its_law(fit, noise, law):
    model = sr.InverseProblem(lambda p: [p["a"]], [1], {"a": "halfnormal(9)", "s": "halfnormal(1)"}, noise)
    draws = sr.predict(model, at(fit, a=6, s=0.4), draws=20, forward=lambda p: np.full(2000, p["a"])).draws.ravel()
    edges = law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    assert (draws[:, None] <= edges).mean(0) == pytest.approx(law.cdf(edges), abs=0.008)


def test_correlated_noise_keeps_its_covariance(fit):
    covariance = np.array([[1, 0.8, 0], [0.8, 2, -0.5], [0, -0.5, 1]])
    model = sr.InverseProblem(lambda p: np.full(3, p["a"]), [1, np.nan, 2], {"a": "normal(0, 1)"}, covariance)
    assert np.cov(sr.predict(model, at(fit, a=0), draws=3000).draws.T) == pytest.approx(covariance, abs=0.15)


def test_several_outputs_vectorized(fit):
    def forward(p):
        return {"level": p["a"][:, None] * [1, 2], "count": p["a"][:, None] * [1, 1, 0]}

    data, noise = {"count": [1, 2, 0], "level": [1, 2]}, {"level": [1e-9, 1e-9], "count": N.Poisson()}
    model = sr.InverseProblem(forward, data, {"a": "halfnormal(9)"}, noise, vectorized=True)
    for got in (sr.predict(model, at(fit, a=2.5)), sr.predict(model, at(fit, a=2.5), forward=forward)):
        assert got["level"] == pytest.approx(np.tile([2.5, 5], (200, 1)))
        assert got["count"].mean(0) == pytest.approx([2.5, 2.5, 0], abs=0.4)
        assert got.summary().loc["level", "q50"].tolist() == pytest.approx([2.5, 5])
        assert sorted(axis.get_ylabel() for axis in got.plot().axes) == ["count", "level"]
    with pytest.raises(sr.InputError, match="several outputs"):
        np.asarray(got)
    with pytest.raises(sr.InputError, match="Did you mean 'level'"):
        sr.predict(model, at(fit, a=1), forward=lambda p: {"levels": p["a"]})
    with pytest.raises(sr.InputError, match="does not apply to 3 new ones"):
        sr.predict(model, at(fit, a=1), forward=lambda p: {"level": forward(p)["count"]})


def test_a_program_can_be_the_new_forward(fit):
    got = sr.predict(MODEL, at(fit, a=1, b=2), draws=2, forward=sr.Command(["cat"]), noise=False)
    assert {key: got[key].tolist() for key in got} == {"a": [[1], [1]], "b": [[2], [2]], "shift": [[0], [0]]}


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: np.nan, lambda: [1.0]])
def test_failed_calls_are_nan_and_reported(fit, fault):
    edge = np.quantile(fit.draws["b"], 0.8)
    with pytest.warns(UserWarning, match=r"\d+ of 200 predictions failed, and are NaN. At a="):
        got = sr.predict(MODEL, fit, forward=lambda p: fault() if p["b"] > edge else line(p))
    assert np.array_equal(np.isnan(got.draws).all(1), got.parameters["b"] > edge)
    assert got.summary().notna().all(axis=None)


def test_the_plot_has_the_band_over_the_data(fit):
    got = sr.predict(MODEL, fit)
    (axis,) = got.plot().axes
    median, data = axis.lines
    np.testing.assert_array_equal(data.get_xydata(), np.c_[T, Y])
    np.testing.assert_allclose(median.get_ydata(), np.median(got, 0))
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(np.quantile(got[:, -1], 0.95))
    assert axis.get_xlabel() == "hour"
    fine = np.linspace(0, 5, 11)
    new = sr.predict(MODEL, fit, forward=lambda p: line(p, fine))
    assert [len(new.plot(x=fine, **more).axes[0].lines) for more in ({}, {"data_x": T})] == [1, 2]
    with pytest.raises(sr.InputError, match="x must hold 11 positions"):
        new.plot(x=T)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, sr.InputError, "draws must"),
        ({"noise": N.Poisson()}, sr.InputError, "noise must be True or False"),
        ({"result": "fit.nc"}, sr.InputError, "result must"),
        ({"pool": 4}, sr.InputError, "pool must"),
        ({"seed": -1}, sr.InputError, "seed"),
        ({"model": sr.LogDensity(sum, 2)}, sr.InputError, "needs an sr.InverseProblem"),
        ({"model": sr.examples.double_banana()}, sr.InputError, "Pass the model that gave the result"),
        ({"forward": lambda p: None}, sr.ModelError, "is a `return` missing"),
        ({"forward": lambda p: p["c"]}, sr.ModelError, "Every prediction failed.*KeyError"),
    ],
)
def test_bad_arguments_are_named(fit, options, error, message):
    with pytest.raises(error, match=message):
        sr.predict(**{"model": MODEL, "result": fit} | options)
