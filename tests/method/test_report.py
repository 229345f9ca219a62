"""Judging saved results: plots, reports and comparisons, beside ArviZ's."""

from html.parser import HTMLParser
from pathlib import Path

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import steinray as sr
from steinray_cli._commands import dispatch

T = np.linspace(-1, 1, 40)
Y = 1 + 2 * T - 1.5 * T**2 + 0.3 * np.random.default_rng(0).standard_normal(40)
EARLIER = sorted((Path(__file__).parents[1] / "formats/samples").glob("store1-checkpoint[12]-*/**/*.nc"))
MARKUP = "</title><script>alert(1)</script>$\\oops{$\"'&amp;"


def polynomial(degree, data=Y, **settings):
    powers = T ** np.arange(degree + 1)[:, None]
    model = sr.InverseProblem(lambda c: c @ powers, data, sr.Gaussian(np.zeros(degree + 1), sd=3), 0.3, vectorized=True)
    return sr.sample(model, seed=0, progress=False, **settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for degree in (1, 2, 6):
        polynomial(degree).save(folder / f"{degree}.nc")
    yield folder
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(file.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


@pytest.mark.filterwarnings("ignore:.*(leave-one-out|Pareto)")
def test_compare_ranks_the_true_model_first_and_agrees_with_arviz(folder):
    table = sr.compare({degree: sr.load(folder / f"{degree}.nc") for degree in (1, 6, 2)})
    assert list(table.index) == list(table["log_evidence"].sort_values(ascending=False).index) == [2, 6, 1]
    assert table.loc[1, "elpd_diff"] > 3 * table.loc[1, "elpd_diff_error"] > table.loc[2, "elpd_diff"] == 0
    for degree, row in table.iterrows():
        theirs = arviz.loo(arviz.from_netcdf(folder / f"{degree}.nc"), pointwise=True)
        if arviz.__version__.startswith("0."):
            expected = [theirs.elpd_loo, theirs.p_loo, theirs.se]
        else:  # whose variance is over one observation fewer
            expected = [theirs.elpd, theirs.p, theirs.se * (39 / 40) ** 0.5]
        assert [row["elpd_loo"], row["p_loo"], row["elpd_loo_error"]] == pytest.approx(expected, abs=0.05)
        assert row["pareto_k"] == pytest.approx(float(theirs.pareto_k.max()), abs=0.1)
    powers = T[:, None] ** np.arange(3)
    precision = np.linalg.inv(9 * powers @ powers.T + 0.09 * np.eye(40))
    exact = (np.log(np.diag(precision) / 2 / np.pi) - (precision @ Y) ** 2 / np.diag(precision)).sum() / 2
    assert table.loc[2, "elpd_loo"] == pytest.approx(exact, abs=0.3)


def test_compare_refuses_other_data_and_leaves_gaps_for_an_earlier_result(folder):
    result = sr.load(folder / "2.nc")
    with pytest.raises(sr.InputError, match="'a' and 'b' were fitted to different data"):
        sr.compare({"a": result, "b": polynomial(1, Y + 1, max_rounds=1)})
    with pytest.raises(sr.InputError, match="a dict of results"):
        sr.compare([result])
    assert sr.compare({"old": sr.load(EARLIER[0]), "new": result})["elpd_loo"].isna().to_dict() == {
        "old": True,
        "new": False,
    }


@pytest.mark.slow
def test_arviz_and_plot_fit_draw_a_saved_result(folder):
    saved, result = arviz.from_netcdf(folder / "2.nc"), sr.load(folder / "2.nc")
    (getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist)(saved)
    np.testing.assert_allclose(arviz.summary(saved, round_to="none")["mean"], result.summary()["mean"])
    assert saved.sample_stats["lp"].shape == saved.posterior["x"].shape[:2]
    above, below = result.plot_fit(log=True).axes
    np.testing.assert_array_equal(above.lines[-1].get_ydata(), Y)
    np.testing.assert_allclose(below.lines[0].get_ydata(), (Y - above.lines[0].get_ydata()) / 0.3, atol=0.3)
    assert above.get_yscale() == "log"


@pytest.mark.slow
def test_a_file_alone_gives_a_report_that_is_green_only_if_the_model_fits(folder, tmp_path):
    for degree, tones in ((2, ["good"]), (1, ["bad"])):
        assert dispatch(["report", str(folder / f"{degree}.nc"), "--out", str(tmp_path / "fit.html")]) == 0
        page = Page(tmp_path / "fit.html")
        assert [tone for tone in page.values("class") if tone in ("good", "bad")] == tones
        assert [source[:22] for source in page.values("src")] == ["data:image/png;base64,"] * (2 + degree)
        assert not page.values("href")
        assert f"steinray {sr.__version__} with the seed 0" in page.text


def test_the_command_refuses_a_missing_file_and_replaces_no_result(folder, tmp_path, capsys):
    assert dispatch(["report", str(tmp_path / "none.nc"), "--out", str(tmp_path / "fit.html")]) == 2
    assert dispatch(["report", str(folder / "1.nc"), "--out", str(folder / "2.nc")]) == 2
    assert "ends in .html" in capsys.readouterr().err


@pytest.mark.slow
def test_a_users_text_stays_text(tmp_path):
    days = pd.Series([1, 2], pd.date_range("2024", periods=2, tz="UTC"))
    data = {MARKUP: pd.Series([1, 2], pd.Index([MARKUP, "b"], name=MARKUP)), "a/b": days, 3: days.tz_localize(None)}
    model = sr.InverseProblem(lambda p: {key: [p[MARKUP]] * 2 for key in data}, data, {MARKUP: "normal(0, 1)"}, 1)
    sr.sample(model, name=MARKUP, seed=0, progress=False).save(tmp_path / "fit.nc")
    sr.load(tmp_path / "fit.nc").report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert "script" not in dict(page.tags)
    assert page.text.count(MARKUP) == 5  # the title, the heading, the estimate, the prior and the setting
    assert f"The fit of {MARKUP}" in page.values("alt")


@pytest.mark.parametrize("file", EARLIER, ids=lambda file: file.name)
def test_an_earlier_results_report_says_what_it_lacks(file, tmp_path):
    sr.load(file).report(tmp_path / "fit.html")
    for lack in ("holds no data or predictions", "no draws of its prior", "does not record its priors"):
        assert lack in Page(tmp_path / "fit.html").text
    with pytest.raises(sr.InputError, match="holds no data or predictions"):
        sr.load(file).plot_fit()


@pytest.mark.parametrize("budget", [{"max_model_calls": 1}, {"max_rounds": 2}])
def test_a_run_that_ended_early_has_a_report(budget, tmp_path):
    polynomial(1, **budget).save(tmp_path / "fit.nc")
    sr.load(tmp_path / "fit.nc").report(tmp_path / "fit.html")
    assert "Do not rely on these draws" in Page(tmp_path / "fit.html").text
