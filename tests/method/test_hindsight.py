"""A result holds its data, predictions and source, and they are the model's own."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import steinray as sr
from method.stepping import run_of
from steinray._diagnostics.criteria import Window, most_predicted
from steinray._jobs.formula_spec import FormulaSpec
from steinray._method import checkpoint
from steinray._models.base import Points
from steinray._models.calls import Tally
from steinray._results.fit import panels_of

T = np.linspace(0, 5, 12)
Y = pd.Series(5 * np.exp(-0.4 * T) + 0.1 * np.random.default_rng(0).standard_normal(12), pd.Index(T, name="time"))
PRIOR = {"a": stats.norm(0, scale=10), "k": "lognormal(0, 1)", "sigma": "halfnormal(1)"}


def decay(p):
    return np.asarray(p["a"])[..., None] * np.exp(-np.asarray(p["k"])[..., None] * T)


def sample(model, **settings):
    return sr.sample(model, seed=0, progress=False, **settings)


def kept_draws(result):
    data = result.to_arviz()
    kept = data.posterior.sel(chain=data.log_likelihood.chain, draw=data.log_likelihood.draw)
    return {name: kept[name].to_numpy().ravel() for name in result.draws}


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"emulate": False}, 1e-9),
        ({"verify": False}, 1e-9),
        pytest.param({"emulate": True}, 0.02, marks=pytest.mark.slow),
        pytest.param({"emulate": True, "verify": False}, 0.05, marks=pytest.mark.slow),
    ],
)
def test_the_saved_predictions_are_the_models_and_cost_no_call(settings, tolerance, tmp_path):
    calls, data, seen = [], Y.mask(T[3] == T), T[3] != T
    model = sr.InverseProblem(lambda p: calls.append(len(p["a"])) or decay(p), data, PRIOR, "sigma", vectorized=True)
    sample(model, **settings).save(tmp_path / "fit.nc")
    result, saved = sr.load(tmp_path / "fit.nc"), arviz.from_netcdf(tmp_path / "fit.nc")
    assert sum(calls) == result.stats.model_calls
    p = kept_draws(result)
    expected = stats.norm.logpdf(Y.to_numpy(), decay(p), p["sigma"][:, None])[:, seen]
    assert abs(saved.log_likelihood["y"].to_numpy().reshape(expected.shape) - expected).mean() < tolerance
    noise = saved.posterior_predictive["y"].to_numpy().reshape(expected.shape) - decay(p)[:, seen]
    assert (noise / p["sigma"][:, None]).std() == pytest.approx(1, abs=0.06)
    pd.testing.assert_series_equal(saved.observed_data["y"].to_series(), data.dropna(), check_names=False)
    assert saved.observed_data["y"].dims == ("time",)
    assert saved.prior["a"].std() == pytest.approx(10, rel=0.01)
    assert result.source == {"prior": PRIOR | {"a": "norm(0, scale=10)"}, "noise": "sigma"}


def test_a_run_that_is_rebuilt_from_its_checkpoints_keeps_the_same_predictions():
    model = sr.InverseProblem(decay, Y, PRIOR, "sigma", vectorized=True)
    run, whole = run_of(model, seed=0), sample(model)
    while not run.finished:
        run.step()
        if run.state.iteration % 5 == 0 or run.finished:
            run = run_of(model, checkpoint.loads(checkpoint.dumps(run.state)), seed=0)
    np.testing.assert_equal(vars(run.result()._fit.series[0]), vars(whole._fit.series[0]))


@pytest.mark.parametrize(("chains", "outputs"), [(128, 10), (128, 500), (3000, 500)])
def test_a_long_window_keeps_few_predictions_from_all_along_it(chains, outputs):
    window, x = Window(), np.zeros((chains, 1))
    for i in range(150):
        points = Points(x + i, x, x[:, 0], x, x[:, 0], np.broadcast_to(float(i), (chains, outputs)))
        window = window.with_draw(points, Tally(), Tally(), np.empty(0))
        window = window.without_first(3) if i == 4 else window
        assert sum(map(len, window.predicted)) <= most_predicted(outputs)
        assert [rows[0, 0] for rows in window.predicted] == [window.x[at][0, 0] for at in window.predicted_at]
    assert sum(map(len, window.predicted)) > most_predicted(outputs) / 3
    assert window.predicted_at[-1] > 100


def test_each_output_has_its_noise_and_correlated_data_are_scored_given_the_rest():
    covariance, t = 0.25 * 0.6 ** abs(np.subtract.outer(range(4), range(4))), np.arange(1, 5)
    data = {"level": [1.2, 1.7, 3.4, 3.9], "count": [1, 3, 2, 6]}
    model = sr.InverseProblem(
        lambda p: dict.fromkeys(data, p["a"][:, None] * t),
        data,
        {"a": "lognormal(0, 1)"},
        {"level": covariance, "count": sr.noise.Poisson()},
        censored={"count": [-1, 0, 0, 0]},
        vectorized=True,
    )
    result = sample(model)
    mean, found = kept_draws(result)["a"][:, None] * t, result.to_arviz()
    level, count = (found.log_likelihood[name].to_numpy().reshape(-1, 4) for name in data)
    off = data["level"] - mean
    whole, rest = (stats.multivariate_normal(cov=covariance[i:, i:]).logpdf(off[:, i:]) for i in (0, 1))
    np.testing.assert_allclose(level[:, 0], whole - rest)
    np.testing.assert_allclose(count[:, 0], stats.poisson.logcdf(1, mean[:, 0]))
    np.testing.assert_allclose(count[:, 3], stats.poisson.logpmf(6, mean[:, 3]))
    noise = found.posterior_predictive["level"].to_numpy().reshape(-1, 4) - mean
    np.testing.assert_allclose(np.cov(noise.T), covariance, atol=0.04)
    panels = panels_of(result._fit)[0]
    assert [(each.title, each.censored[0]) for each in panels] == [("level", 0), ("count", -1)]
    assert np.sign(panels[1].residuals[3]) == np.sign(6 - panels[1].median[3])


def formula(text, rows, **more):
    table = "\n".join(",".join(map(str, row)) for row in rows)
    return FormulaSpec(kind="formula", formula=text, data=table, prior={"a": "normal(0, 5)"}, **more).load()


def test_a_formula_records_its_source_and_has_a_panel_for_each_group():
    rows = [(t, dose, dose * t + 0.1 * np.sin(5 * t + dose)) for dose in (1, 2.5) for t in (3, 1, 2, 4)]
    model = formula("y ~ a * dose * t", [("t", "dose", "y"), (9, 1, ""), *rows], noise=0.1, file="doses.csv")
    result = sample(model)
    expected = {"formula": "y ~ a * dose * t", "noise": 0.1, "file": "doses.csv", "sheet": None}
    assert result.source == expected | {"prior": {"a": "normal(0, 5)"}, "rows": list(range(3, 11))}
    panels = panels_of(result._fit)[0]
    assert [(each.title, each.x_name, list(each.x)) for each in panels] == [
        (f"dose = {dose}", "t", [1, 2, 3, 4]) for dose in (1, 2.5)
    ]
    np.testing.assert_allclose(panels[1].band[:, 0], 2.5 * np.quantile(result.draws["a"], [0.05, 0.95]), rtol=0.002)


LONG = np.arange(2500) / 2500
LONG_DATA = 2 * LONG + np.random.default_rng(0).normal(0, 0.1, 2500)


def test_a_long_table_keeps_its_band_and_its_score():
    result = sample(formula("y ~ a * t", [("t", "y"), *zip(LONG, LONG_DATA, strict=True)], noise=0.1))
    (panel,), notes = panels_of(result._fit)
    np.testing.assert_allclose(panel.band[:, -1], LONG[-1] * np.quantile(result.draws["a"], [0.05, 0.95]), atol=0.002)
    assert notes == []
    assert sr.compare({"line": result})["p_loo"].item() == pytest.approx(1, abs=0.3)


def test_a_long_simulation_keeps_its_best_curve_and_says_so(tmp_path):
    data = pd.Series(LONG_DATA, pd.Index(LONG, name="t"))
    sample(sr.InverseProblem(lambda p: p["a"] * LONG, data, {"a": "normal(0, 10)"}, 0.1)).save(tmp_path / "fit.nc")
    (panel,), (note,) = panels_of(sr.load(tmp_path / "fit.nc")._fit)
    np.testing.assert_allclose(panel.median, 2 * panel.x, atol=0.02)
    assert (panel.title, panel.band) == ("(2,000 of 2,500 observations)", None)
    assert "only the best point" in note


def test_the_interval_of_a_summary_and_the_ess_of_a_prediction():
    model = sr.InverseProblem(decay, Y, PRIOR, "sigma", vectorized=True)
    result = sample(model)
    table, count = result.summary(interval=0.95), len(result.draws["a"])
    np.testing.assert_allclose(table.loc["a", ["q2.5", "q97.5"]], np.quantile(result.draws["a"], [0.025, 0.975]))
    # At time 0 the prediction is `a` itself. Repeating each draw adds nothing.
    for draws in (count, 2 * count):
        row = sr.predict(model, result, draws=draws, noise=False).summary(interval=0.95).iloc[0]
        assert row[["ess_bulk", "mcse_mean"]].tolist() == pytest.approx(
            table.loc["a", ["ess_bulk", "mcse_mean"]], rel=0.3
        )
        assert row["q97.5"] == pytest.approx(table.loc["a", "q97.5"], rel=0.001)
    assert 25 < sr.predict(model, result, draws=50).summary()["ess_bulk"].iloc[0] < 50.001
    for wrong in (95, 0, "0.9", np.nan):
        with pytest.raises(sr.InputError, match="interval must lie between 0 and 1"):
            result.summary(interval=wrong)
