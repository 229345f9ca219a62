"""The form that fits a table."""

import io
import re

import openpyxl
import pytest

from dashboard.using import CSV, FORMULA, PRIORS, choose_table, fill_in_fit, job_of, press, request_of, summary

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow


def test_the_preview_shows_the_table_as_it_was_read_and_its_sheet(page):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, first in (("Monday", "4,5"), ("<i>Tuesday<i>", "7,25")):
        sheet = book.create_sheet(title)
        for row in (["An assay"], ["t", "y", "<b>note"], [0, first, "<img src=x>"], [1, None], [2, "<0,5"], [3, 1]):
            sheet.append(row)
    book.save(file)
    page.goto("/#/fit")
    choose_table(page, file.getvalue(), "assay.xlsx")
    page.get_by_label("Formula").fill(FORMULA)
    expect(page.get_by_label("Sheet")).to_have_accessible_description(re.compile("all have these columns. Name one.$"))
    page.get_by_label("Sheet").select_option("<i>Tuesday<i>")
    for _ in range(2):
        shown = page.get_by_role("table", name="As it was read")
        expect(shown.get_by_role("columnheader")).to_have_text(["Row", "t", "y", "<b>note"])
        expect(shown.get_by_role("rowheader")).to_have_text(["3", "4 (left out)", "5", "6"])
        expect(shown.locator("td:nth-of-type(2)")).to_have_text(["7.25", "", "<0.5", "1"])
        expect(page.get_by_text("4 rows, from the sheet “<i>Tuesday<i>”")).to_be_visible()
        expect(page.get_by_label("Table", exact=True)).to_have_value(re.compile("assay.xlsx$"))
        expect(page.locator("main img, main b, main i, [aria-invalid]")).to_have_count(0)
        page.reload()


def test_every_mistake_is_named_at_once_at_its_field(page, service):
    page.goto("/#/fit")
    priors = {"a": "normal(0,5, 10)", "k": "normal(0, 1) c = normal(0, 1)"}
    fill_in_fit(page, CSV.encode(), "yy ~ a * exp(-k * t) + c", priors)
    expect(page.locator(".priors label")).to_have_text(["a", "k", "c", "sigma"])
    expect(page.get_by_text("circular(low, high)")).to_be_visible()
    page.get_by_label("Noise").fill("2,5")
    page.get_by_text("Sampler settings").click()
    page.get_by_label("Particles").fill("1,000")
    page.get_by_label("Other settings").fill('{"min_es": 10}')
    press(page, "Fit")
    complaints = {
        "Formula": "no column 'yy'. Did you mean y",
        "Noise": "Write decimals with a point",
        "Prior of a": "Write decimals with a point",
        "Prior of k": "several priors",
        "Prior of c": "no prior",
        "Particles": "no comma",
        "Other settings": "Did you mean 'min_ess'",
    }
    for label, words in complaints.items():
        expect(page.get_by_label(label)).to_have_accessible_description(re.compile(words))
    expect(page.locator("[aria-invalid]")).to_have_count(len(complaints))
    assert "--" not in page.get_by_role("alert").inner_text()

    mended = {"Formula": FORMULA, "Noise": "s", "Particles": "", "Other settings": "", "Prior of s": "halfnormal(1)"}
    page.get_by_label("Prior of c").fill("left behind")
    for label, text in (mended | {f"Prior of {name}": law for name, law in PRIORS.items()}).items():
        page.get_by_label(label).fill(text)
    expect(page.locator("[aria-invalid], [role=alert]")).to_have_count(0)
    press(page, "Fit")
    job = job_of(page, service)
    assert request_of(job, service)["model"]["prior"] == PRIORS | {"s": "halfnormal(1)"}
    assert (job.info()["name"], job.info()["inputs"]) == (FORMULA, "data.csv")


def test_a_population_gets_fields_for_what_its_priors_name_and_a_panel_for_each_group(page, service):
    rows = [
        f"{name},{t},{5 * 2.7 ** (-k * t) + 0.05 * (-1) ** t:.3f}\n"
        for name, k in {"Ann": 0.3, "Bo": 0.5, "Cy": 0.4}.items()
        for t in range(6)
    ]
    page.goto("/#/fit")
    fill_in_fit(page, f"who,t,y\n{''.join(rows)}".encode(), FORMULA, PRIORS | {"k": "lognormal(mu, omega) by who"})
    page.get_by_label("Prior of mu", exact=True).fill("normal(0, 1)")
    page.get_by_label("Prior of omega", exact=True).fill("halfnormal(1)")
    press(page, "Fit")
    assert job_of(page, service).result().verdict.status == "verified"
    assert float(summary(page)["k[Bo]"][0]) == pytest.approx(0.5, abs=0.03)
    expect(page.get_by_text("who Cy").first).to_be_visible()
