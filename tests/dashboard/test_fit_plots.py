"""A job's fit on its page, and its report."""

import subprocess

import numpy as np
import pytest

from dashboard.using import DECAY, FIT, PHONE, TIMES, region
from harness import STEINRAY, TOKEN, until
from method.stepping import sample

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow

MARKUP = "<a href='//x'><b>y</b></a>"
TWO_OUTPUTS = f"""
import numpy as np, pandas as pd, steinray as sr
data = {{
    {MARKUP!r}: pd.Series([1.1, 1.9], pd.Index([{MARKUP!r}, "south"], name={MARKUP!r})),
    "flow": pd.Series([0.9, 2.1, 3.0], pd.date_range("2024", periods=3, name="day")),
}}
forward = lambda p: {{key: p["a"] * np.arange(1, 1 + len(each)) for key, each in data.items()}}
model = sr.InverseProblem(forward, data, {{"a": "normal(0, 3)"}}, 0.2)
"""


def traces(plot):
    plot.locator(".scatterlayer .trace").first.wait_for(state="attached")
    return {trace["name"]: trace["y"] for trace in plot.evaluate("plot => plot.data")}


def fits_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def decay(service):
    job = service.client.submit(FIT | {"file": f"{MARKUP}.csv"}, name=MARKUP, seed=0, workers=1)
    job.result()
    return job


def test_the_data_lie_in_their_band_on_either_axis(page, decay):
    page.goto(f"/#/jobs/{decay.id}")
    plot, draws = region(page, "Fit").locator("div[role=img]"), decay.result().draws
    shown, curves = traces(plot), draws["a"][:, None] * np.exp(-draws["k"][:, None] * TIMES)
    assert shown["data"] == pytest.approx(DECAY, abs=1e-4)
    assert shown["model"] == pytest.approx(np.quantile(curves, 0.95, axis=0), abs=0.01)
    assert max(map(abs, shown["residuals"])) < 2
    titles = page.locator("section > .row > h2").all_inner_texts()
    assert titles == ["Summary", "Fit", "Particles", "Marginals"]
    page.get_by_label("Axis").select_option("log")
    assert plot.evaluate("plot => plot.layout.yaxis.type") == "log"


def test_each_output_has_a_panel_and_the_emulators_bound_is_shown(page, service):
    job = service.client.submit({"kind": "python", "source": TWO_OUTPUTS}, seed=0, workers=1)
    page.set_viewport_size(PHONE)
    page.goto(f"/#/jobs/{job.id}")
    fit = region(page, "Fit")
    expect(fit.locator("h3")).to_have_text([MARKUP, "flow"])
    assert [traces(plot)["data"] for plot in fit.locator("div[role=img]").all()] == [[1.1, 1.9], [0.9, 2.1, 3.0]]
    expect(fit.locator(".xtitle")).to_have_text([MARKUP, "day"])
    expect(fit.locator("a, b")).to_have_count(0)
    assert traces(region(page, "Emulator").locator("div[role=img]"))["checked"] == [job.result().emulation.error]
    assert fits_its_width(page)


def test_the_emulators_bound_is_shown_while_the_job_runs(page, service, tmp_path):
    namespace = {}
    exec(TWO_OUTPUTS, namespace)
    whole = sample(namespace["model"])
    held = f"""{TWO_OUTPUTS}
import itertools, os, time
calls = itertools.count()
def held_at_the_check(p):
    if next(calls) >= {whole.stats.model_calls - whole.emulation.checked}:
        while not os.path.exists({str(tmp_path / "go")!r}):
            time.sleep(0.05)
    return forward(p)
model = sr.InverseProblem(held_at_the_check, data, {{"a": "normal(0, 3)"}}, 0.2)
"""
    job = service.client.submit({"kind": "python", "source": held}, seed=0, workers=1)
    page.goto(f"/#/jobs/{job.id}")
    plot = region(page, "Emulator").locator("div[role=img]")
    shown = traces(plot)
    assert (len(shown["expected"]) > 0, shown["checked"]) == (True, [])
    (tmp_path / "go").touch()
    expect(region(page, "Fit")).to_be_visible()
    until(lambda: traces(plot)["checked"] == [whole.emulation.error])


def test_the_report_needs_no_other_file_and_is_the_commands_too(page, browser, service, decay, tmp_path, monkeypatch):
    page.goto(f"/#/jobs/{decay.id}")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download Report").click()
    download.value.save_as(file := tmp_path / "fit.html")
    with browser.new_context(viewport=PHONE, offline=True) as context:
        report, urls = context.new_page(), []
        report.on("request", lambda request: urls.append(request.url))
        report.goto(file.as_uri())
        expect(report.locator("h1")).to_have_text(MARKUP)
        expect(report.locator("body")).to_contain_text(f"{MARKUP}.csv")
        assert report.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
        assert [url for url in urls if not url.startswith("data:")] == [file.as_uri()]
        assert fits_its_width(report)
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    subprocess.run([*STEINRAY, "report", decay.id, "--url", service.url, "--out", tmp_path / "own.html"], check=True)
    assert (tmp_path / "own.html").read_bytes() == file.read_bytes()
