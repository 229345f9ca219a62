"""The dashboard when a reply is lost, the service is away or frozen, or the token has changed."""

import re
import signal

import pytest

from dashboard.using import CSV, FORMULA, PRIORS, fill_in_fit, forgive, job_of, press
from harness import BANANA, TOKEN

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("edited", [False, True])
def test_a_retry_after_a_lost_reply_makes_a_second_job_only_if_it_differs(page, service, console, edited):
    before = len(service.client.jobs())
    page.goto("/#/start")
    page.route("**/v1/jobs", lambda route: (route.fetch(), route.abort()), times=1)
    press(page, "Start")
    expect(page.get_by_role("alert")).to_contain_text("the service is back")
    expect(page.get_by_text("does not answer").filter(visible=True)).to_have_count(0)
    first = service.client.jobs()[0]
    page.reload()
    if edited:
        page.get_by_label("Name").fill("another")
    press(page, "Start")
    assert (job_of(page, service).id != first.id) == edited
    page.go_back()
    press(page, "Start")
    job_of(page, service)
    assert len(service.client.jobs()) == before + 2 + edited
    forgive(console, "ERR_FAILED", "409")


def test_a_frozen_service_gets_a_banner_until_it_thaws(page, service):
    banner = page.get_by_text("The service does not answer")
    service.process.send_signal(signal.SIGSTOP)
    try:
        expect(banner).to_be_visible()
    finally:
        service.process.send_signal(signal.SIGCONT)
    expect(banner).to_be_hidden()


def test_an_expired_token_gives_the_reason_and_keeps_the_form_but_signing_out_clears_it(page, console):
    def sign_in():
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")

    page.goto("/#/fit")
    fill_in_fit(page, CSV.encode(), FORMULA, PRIORS)
    page.evaluate("sessionStorage.setItem('steinray.token', 'an old one')")
    page.reload()
    expect(page.get_by_text("no longer accepts your token")).to_be_visible()
    expect(page.get_by_label("Token")).to_have_accessible_description(re.compile("data directory, which --data-dir"))
    sign_in()
    expect(page.get_by_label("Prior of k")).to_have_value(PRIORS["k"])

    press(page, "Sign out")
    assert page.evaluate("sessionStorage.length") == 0
    expect(page.get_by_text("no longer accepts")).to_have_count(0)
    sign_in()
    expect(page.get_by_label("Formula")).to_have_value("")
    expect(page.get_by_label("Table", exact=True)).to_have_value("")
    expect(page.get_by_label("Prior of")).to_have_count(0)
    forgive(console, "401")


def test_a_job_that_is_deleted_elsewhere_says_so_and_is_left_alone(page, service, console):
    job = service.client.submit(BANANA).cancel()
    page.clock.install()
    page.goto(f"/#/jobs/{job.id}")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    job.delete()
    expect(page.get_by_role("alert")).to_contain_text("has been deleted")
    expect(page.get_by_role("button", name="Resume")).to_have_count(0)
    page.evaluate("() => { window.asked = 0; window.fetch = async () => void asked++; }")
    page.clock.run_for(20_000)
    assert page.evaluate("asked") == 0
    forgive(console, "404")
