"""The steps that the browser tests share."""

import re

import numpy as np

TIMES = np.arange(12) / 2
DECAY = 5 * np.exp(-0.4 * TIMES) + 0.05 * np.sin(7 * TIMES)
CSV = "t,y\n" + "".join(f"{t},{y:.4f}\n" for t, y in zip(TIMES, DECAY, strict=True))
FORMULA = "y ~ a * exp(-k * t)"
PRIORS = {"a": "normal(0, 10)", "k": "lognormal(0, 1)"}
FIT = {"kind": "formula", "formula": FORMULA, "data": CSV, "prior": PRIORS}
PHONE = {"width": 360, "height": 740}


def region(page, name):
    return page.get_by_role("region", name=name)


def summary(page):
    rows = region(page, "Summary").locator("tbody tr")
    rows.first.wait_for()
    texts = rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")
    return {cells[0]: cells[1:] for cells in texts}


def job_of(page, service):
    page.wait_for_url(re.compile(r"#/jobs/\w+$"))
    return service.client.job(page.url.rpartition("/")[2])


def request_of(job, service):
    return service.http.get(f"/v1/jobs/{job.id}/request").json()


def choose_table(page, content, name="data.csv"):
    page.get_by_label("Table", exact=True).set_input_files({"name": name, "mimeType": "text/csv", "buffer": content})


def fill_in_fit(page, table, formula, priors):
    choose_table(page, table)
    page.get_by_label("Formula").fill(formula)
    for name, law in priors.items():
        page.get_by_label(f"Prior of {name}", exact=True).fill(law)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def forgive(console, *words):
    console[:] = [error for error in console if not any(word in error for word in words)]
