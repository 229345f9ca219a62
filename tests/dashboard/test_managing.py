"""Finding jobs, judging them, and doing things to them."""

import base64
import re

import numpy as np
import pytest

from dashboard.using import FIT, PHONE, PRIORS, forgive, job_of, press, region, request_of, summary
from harness import BANANA, LINEAR, QUICK, Gate, python_model

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow

GREEN = ".notice.verified, .badge.verified"


@pytest.fixture(scope="module")
def fits(service):
    """A decay, fitted to data that fall and to data that rise."""
    rising = "t,y\n" + "".join(f"{t / 4},{1 + t / 4 + 0.05 * np.sin(7 * t):.3f}\n" for t in range(24))
    models = {"falling": FIT, "rising": FIT | {"data": rising, "file": "rising.csv"}}
    jobs = [service.client.submit(model, name=name, seed=0, workers=1) for name, model in models.items()]
    assert [job.result().verdict.status for job in jobs] == ["verified"] * 2
    return jobs


def test_a_hopeless_fit_is_not_green(page, fits):
    good, hopeless = fits
    expect(page.get_by_role("row").filter(has_text=hopeless.id)).to_contain_text("poor fit")
    expect(page.get_by_role("row").filter(has_text=good.id).locator(".badge")).to_have_text(["verified"])
    page.goto(f"/#/jobs/{hopeless.id}")
    expect(page.locator(".notice").first).to_contain_text("The model does not fit")
    expect(page.locator(".notice.misfit li")).to_contain_text("residuals")
    expect(page.locator(GREEN)).to_have_count(0)
    assert sorted(page.locator(".notice li").all_inner_texts()) == sorted(hopeless.result().verdict.warnings)
    page.goto(f"/#/jobs/{good.id}")
    expect(page.locator(GREEN)).to_have_count(2)
    expect(page.locator(".notice.verified li, .misfit")).to_have_count(0)
    page.get_by_text("Inputs").click()
    expect(page.locator(".inputs")).to_contain_text("k = lognormal(0, 1)")


def test_the_interval_can_be_chosen(page, fits):
    page.goto(f"/#/jobs/{fits[0].id}")
    draws = fits[0].result().draws["k"]
    for width, ends in (("90%", [5, 95]), ("95%", [2.5, 97.5])):
        page.get_by_label("Interval").select_option(label=width)
        expect(region(page, "Summary").locator("thead th").nth(5)).to_have_text(f"{ends[1]}%")
        shown = [float(summary(page)["k"][i]) for i in (2, 4)]
        assert shown == pytest.approx(np.percentile(draws, ends), abs=draws.std() / 100)


def test_two_jobs_side_by_side(page, fits):
    for name in ("falling", "rising"):
        page.get_by_label(f"Compare {name}").check()
    page.get_by_role("link", name="Compare").click()
    cells = region(page, "Estimates").get_by_role("row").filter(has_text="sigma").get_by_role("cell")
    expect(cells).to_have_count(2)
    shown = [float(text.split()[0]) for text in cells.all_inner_texts()]
    assert shown == pytest.approx([job.result().draws["sigma"].mean() for job in fits], rel=0.01)
    expect(region(page, "Outcome")).to_contain_text("poor fit")
    expect(region(page, "Inputs")).to_contain_text("rising.csv")


def test_an_unverified_job_goes_on_with_a_higher_budget(page, service):
    job = service.client.submit(FIT, max_rounds=30, seed=0, workers=1)
    page.goto(f"/#/jobs/{job.id}")
    before = summary(page)
    expect(page.get_by_label("Most rounds")).to_have_value("120")
    page.get_by_label("Most rounds").fill("2000")
    press(page, "Go on with a higher budget")
    expect(page.get_by_role("heading", name="Verified", exact=True)).to_be_visible()
    result = job.result()
    expect(region(page, "Marginals")).to_contain_text(f"Of the {len(result.draws['k']):,} draws")
    assert result.settings["max_rounds"] == 2000
    assert summary(page) != before


def test_the_lists_place_is_in_the_address_and_a_phone_tells_jobs_apart(page, service):
    page.set_viewport_size(PHONE)
    for size in range(2, 29):
        service.client.submit(LINEAR | {"args": {"dimension": size}}, name="Meßreihe").cancel()
    service.client.submit(BANANA).cancel()
    rows = page.get_by_role("table", name="Jobs").locator("tbody tr")
    page.get_by_label("Search the jobs").fill("MESSREIHE")
    page.get_by_label("State").select_option("cancelled")
    expect(rows.first).to_contain_text("dimension=28")
    press(page, "Older")
    expect(rows).to_have_count(2)
    page.reload()
    expect(rows.get_by_text("linear_laplacian")).to_have_text([f"linear_laplacian · dimension={d}" for d in (3, 2)])
    assert page.locator(".jobs .scroll").evaluate("box => box.scrollWidth <= box.clientWidth")
    expect(page.get_by_label("Search the jobs")).to_have_value("MESSREIHE")
    page.go_back()
    expect(rows).to_have_count(25)
    page.get_by_label("State").select_option("verified")
    expect(page.get_by_text("No job matches")).to_be_visible()


def test_a_double_click_cancels_and_deleting_asks_first(page, service, tmp_path, console):
    job = service.client.submit(Gate(tmp_path).model, name="<b>doomed</b>", workers=1)
    page.get_by_label("Search the jobs").fill("doomed")
    page.get_by_role("link", name="<b>doomed</b>").click()
    page.get_by_role("button", name="Cancel").hover()
    for count in (1, 2):
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        expect(page.get_by_role("heading", name="Cancelled")).to_be_visible()
    assert job.state == "cancelled"
    expect(page.get_by_role("dialog")).to_have_count(0)

    press(page, "Delete")
    expect(page.get_by_role("dialog")).to_contain_text("<b>doomed</b>")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert job.state == "cancelled"
    press(page, "Delete")
    press(page, "Delete for good")
    expect(page.get_by_text("No job matches")).to_be_visible()
    expect(page).to_have_url(re.compile(r"#/\?q=doomed$"))
    assert service.http.get(f"/v1/jobs/{job.id}").status_code == 404
    forgive(console, "404")


SOURCE = "import steinray as sr\ndef model(size):\n    return sr.LogDensity(lambda x: -x @ x, size)\n"
NOISE = {"kind": "student_t", "sd": 0.1, "df": 4}


@pytest.mark.parametrize(
    ("model", "label", "text", "changed"),
    [
        (FIT | {"noise": NOISE}, "Prior of k", "halfnormal(2)", {"prior": PRIORS | {"k": "halfnormal(2)"}}),
        (LINEAR, "dimension", "4", {"args": {"dimension": 4}}),
        (python_model(SOURCE, size=1), "args", '{"size": 2}', {"args": {"size": 2}}),
    ],
    ids=["formula", "builtin", "python"],
)
def test_any_job_can_be_edited_and_run_again_across_a_reload(page, service, model, label, text, changed):
    first = service.client.submit(model, name="first try", seed=7, **QUICK).cancel()
    page.goto(f"/#/jobs/{first.id}")
    page.get_by_role("link", name="Edit and run again").click()
    page.get_by_label(label).fill(text)
    page.reload()
    expect(page.get_by_label(label)).to_have_value(text)
    page.get_by_label("Name").press("Enter")
    second = job_of(page, service).cancel()
    assert second.id != first.id
    assert second.info()["settings"] | {"workers": None} == first.info()["settings"] | {"workers": None}
    sent = request_of(second, service)["model"]
    if "data_base64" in sent:
        sent["data"] = base64.b64decode(sent.pop("data_base64")).decode()
    assert sent == model | changed
