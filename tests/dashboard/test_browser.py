"""The dashboard, used as a person would use it."""

import csv

import numpy as np
import pytest

from dashboard.using import DECAY, TIMES, fill_in_fit, job_of, press, region, summary
from harness import BANANA, QUICK, TOKEN, Gate, python_model, until

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = '<img src=x onerror=alert(1)><a href="https://example.org">b</a> &amp;'
PARTICLES = "document.querySelector('.scatter')?.data?.at(-1)"


def plotted(page):
    page.wait_for_timeout(20)  # which lets playwright hear of the page's events
    return page.evaluate(f"{PARTICLES} && [{PARTICLES}.x, {PARTICLES}.y]")


def test_signing_in_and_out(visitor, console):
    visitor.keyboard.type("wrong\n")
    expect(visitor.get_by_role("alert")).to_have_text("The service does not accept this token.")
    assert "401" in console.pop()
    visitor.get_by_label("Token").fill(f" {TOKEN} ")
    visitor.keyboard.press("Enter")
    expect(region(visitor, "Cluster")).to_contain_text("1 node · 2 CPUs")
    expect(region(visitor, "Cluster").get_by_role("rowheader")).to_have_text("127.0.0.1")
    visitor.get_by_role("button", name="Sign out").click()
    visitor.reload()
    expect(visitor.get_by_label("Token")).to_be_focused()


@pytest.mark.slow
def test_the_double_banana_from_start_to_download(page, service):
    page.get_by_role("link", name="Start a model").first.click()
    page.get_by_label("Model").select_option("double_banana")
    page.get_by_text("Sampler settings").click()
    page.get_by_label("Seed").fill("0")
    page.keyboard.press("Enter")
    job = job_of(page, service)
    expect(page.get_by_role("heading", name="Verified", exact=True)).to_be_visible()

    result, shown = job.result(), summary(page)
    assert result.settings["seed"] == 0
    assert [float(shown[f"x[{i}]"][1]) for i in range(2)] == pytest.approx(result.draws["x"].std(0), rel=0.01)
    expect(region(page, "Progress")).to_contain_text(f"In all: {result.stats.rounds:,} rounds")
    expect(region(page, "Marginals")).to_contain_text(f"Of the {len(result.draws['x']):,} draws")
    expect(region(page, "Particles").locator(".xtitle, .ytitle")).to_have_text(["x[0]", "x[1]"])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    header, *rows = csv.reader(download.value.path().read_text().splitlines())
    assert header == ["chain", "draw", "x[0]", "x[1]"]
    np.testing.assert_array_equal(np.array(rows, float)[:, 2:], result.draws["x"])

    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("row").filter(has_text=job.id)).to_contain_text("verified")


@pytest.mark.slow
def test_a_running_job_moves_and_survives_a_reload_a_lost_connection_and_a_cancel(page, service, tmp_path, console):
    gate = Gate(tmp_path, dimension=3)
    job = service.client.submit(gate.model, workers=1, init="prior", tolerance=0, max_iterations=12, seed=0)

    def shows_the_latest(columns):
        latest = np.array(service.http.get(f"/v1/jobs/{job.id}/particles").json()["particles"]["x"])
        until(lambda: plotted(page) == latest[:, columns].T.tolist())
        return plotted(page)

    def iterate():
        before = job.info()["progress"]["iteration"]
        while job.info()["progress"]["iteration"] == before:
            gate.step()

    page.locator(f"#job-{job.id}").click()
    expect(page.get_by_text("The particles appear when")).to_be_visible()
    gate.hold_in(job, "transport")
    first = shows_the_latest([0, 1])
    iterate()
    assert shows_the_latest([0, 1]) != first

    page.reload()
    expect(page.locator("[aria-current=step]")).to_contain_text("Transport")
    page.get_by_label("y", exact=True).select_option("x[2]")
    iterate()
    shows_the_latest([0, 2])

    page.route("**/v1/**", lambda route: route.abort())
    iterate()
    expect(page.get_by_text("The service does not answer. Trying again")).to_be_visible()
    page.unroute("**/v1/**")
    shows_the_latest([0, 2])
    expect(page.get_by_text("The service does not answer. Trying again")).to_be_hidden()
    console[:] = [error for error in console if "net::ERR_FAILED" not in error]

    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("heading", name="Cancelled")).to_be_visible()
    assert job.state == "cancelled"
    gate.open()
    expect(page.get_by_role("button", name="Resume")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Verified", exact=True)).to_be_visible()
    shows_the_latest([0, 2])


@pytest.mark.slow
def test_fitting_an_uploaded_table_on_a_narrow_screen(page, service):
    page.set_viewport_size({"width": 360, "height": 740})
    lines = [f"{t};{y:.4f}".replace(".", ",") for t, y in zip(TIMES, DECAY, strict=True)]
    table = "\r\n".join(["Zerfall", "t;Größe", *lines, "6;"]).encode("cp1252")
    page.get_by_role("link", name="Fit a table").first.click()
    fill_in_fit(page, table, "Größe ~ a * exp(-k * t)", {"a": "normal(0, 10)"})
    press(page, "Fit")
    expect(page.get_by_role("alert")).to_contain_text("Prior of k: It has no prior")
    expect(page.get_by_label("Prior of k")).to_be_focused()
    page.keyboard.type("lognormal(0, 1)\n")

    shown = summary(page)
    assert [float(shown[name][0]) for name in "ak"] == pytest.approx([5, 0.4], rel=0.03)
    expect(page.get_by_text("1 of 13 rows was left out")).to_be_visible()
    expect(page.get_by_text("The prior sigma = halfnormal(")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    edges = region(page, "Summary").locator("td").evaluate_all("all => all.map(td => td.getBoundingClientRect().right)")
    assert len(edges) == 3 * 9
    assert 0 < min(edges) <= max(edges) <= 360
    page.go_back()
    expect(page.get_by_label("Formula")).to_have_value("Größe ~ a * exp(-k * t)")


def test_markup_stays_text(page, service):
    prior = {MARKUP: "normal(0, 5)"}
    model = {"kind": "formula", "formula": f"y ~ `{MARKUP}`", "data": "y\n1\n2\n4", "prior": prior}
    fitted = service.client.submit(model, max_rounds=40, min_ess=1e6, workers=1)
    broken = service.client.submit(python_model(f"raise ValueError({MARKUP!r})"), workers=1)
    injected = page.locator("main img, main svg a, a[href*=example]")

    page.get_by_role("link", name=model["formula"]).click()
    assert MARKUP in summary(page)
    expect(page.get_by_role("heading", level=1)).to_have_text(model["formula"])
    expect(page.locator(".xtitle")).to_have_text(["observation", MARKUP, MARKUP, "sigma"])
    expect(page.get_by_role("heading", name="Unverified")).to_be_visible()
    verdict = fitted.result().verdict
    expect(page.locator(".notice li")).to_have_text(verdict.reasons + verdict.warnings)
    assert injected.count() == 0

    page.goto(f"/#/jobs/{broken.id}")
    expect(page.locator(".notice pre")).to_contain_text(f"ValueError: {MARKUP}")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    assert injected.count() == 0


@pytest.mark.slow
def test_many_parameters_are_shown_a_few_at_a_time(page, service):
    source = (
        "import numpy as np, steinray as sr\nfrom scipy import stats\n"
        "model = sr.InverseProblem(lambda p: p['w'].sum((1, 2))[:, None], [1.0], "
        "{'w': stats.norm(np.zeros((6, 10)))}, 1, vectorized=True)"
    )
    job = service.client.submit(python_model(source), workers=1, **QUICK)
    page.goto(f"/#/jobs/{job.id}")
    assert len(summary(page)) == 25
    marginals = region(page, "Marginals")
    marginals.get_by_role("button", name="Next parameters").click()
    expect(marginals.locator(".xtitle")).to_have_text([f"w[0, {i}]" for i in range(4, 8)])
    marginals.get_by_role("searchbox").fill("w[5, 9")
    expect(marginals.locator(".xtitle")).to_have_text(["w[5, 9]"])
    assert page.evaluate("document.querySelector('.marginals > *').data[0].x") == list(job.result().draws["w"][:, 5, 9])
    region(page, "Summary").get_by_role("searchbox").fill("[3,")
    assert list(summary(page)) == [f"w[3, {i}]" for i in range(10)]


def test_a_built_in_model_takes_arguments(page, service, console):
    page.goto("/#/start")
    page.get_by_label("Model").select_option("neural_network")
    page.get_by_label("inputs").fill("[[0], [1], [2]]")
    page.get_by_label("targets").fill("0 1 0")
    page.get_by_label("hidden").fill("[2]")
    page.get_by_role("button", name="Start").click()
    expect(page.get_by_role("alert")).to_contain_text("targets: It is not JSON")
    page.get_by_label("targets").fill("[0, 1, 0]")
    page.get_by_text("Sampler settings").click()
    page.get_by_label("Particles").fill("many")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("Particles: Input should be a valid integer")
    assert "422" in console.pop()
    page.get_by_label("Particles").fill("20")
    page.keyboard.press("Enter")
    expect(page.get_by_label("x", exact=True).locator("option")).to_have_count(2 + 2 + 2 + 1)  # weights and biases
    expect(region(page, "Particles")).to_contain_text("20 particles")


def test_older_jobs_and_a_job_that_is_gone(page, service, console):
    jobs = [service.client.submit(BANANA).cancel() for _ in range(26)]
    expect(page.locator("tbody a").first).to_have_id(f"job-{jobs[-1].id}")
    page.get_by_role("button", name="Older").click()
    expect(page.locator("tbody a").first).to_have_id(f"job-{jobs[0].id}")
    jobs[0].delete()
    page.goto(f"/#/jobs/{jobs[0].id}")
    expect(page.get_by_role("alert")).to_contain_text(jobs[0].id)
    assert "404" in console.pop()


def test_the_reference_page_runs_no_script_but_the_pinned_one(browser, service):
    """It shares its origin with the dashboard's token. Nothing leaves this machine: the test answers for the host."""
    with browser.new_context() as context:
        page, asked = context.new_page(), []

        def another_script(route):
            asked.append(route.request.url)
            headers = {"Access-Control-Allow-Origin": "*", "Content-Type": "text/javascript"}
            route.fulfill(body="document.title = 'replaced'", headers=headers)

        page.route(lambda url: not url.startswith(service.url), another_script)
        page.goto(f"{service.url}/docs")
        assert any(url.endswith(".js") for url in asked)
        assert page.title() == "steinray's API"
        expect(page.get_by_role("link", name="openapi.json")).to_be_visible()
