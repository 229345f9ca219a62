"""A real Chromium. Every test also checks that its console is clean, and that the page kept to the service."""

import os
import shutil

import pytest

from harness import TOKEN

# Without these, Chromium calls its maker's hosts at every start.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("STEINRAY_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("there is no browser: install chromium, or name one in STEINRAY_CHROMIUM")
    playwright.expect.set_options(timeout=90_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def console():
    """The errors in the browser's console. A test that provokes one takes it out."""
    errors = []
    yield errors
    assert errors == []


@pytest.fixture
def visitor(browser, service, console):
    """A tab that has not signed in."""
    context, urls = browser.new_context(viewport={"width": 1280, "height": 900}, base_url=service.url), []
    context.set_default_timeout(90_000)
    page = context.new_page()
    page.on("console", lambda message: message.type == "error" and console.append(message.text))
    page.on("pageerror", lambda error: console.append(str(error)))
    page.on("dialog", lambda dialog: (console.append(f"a dialog: {dialog.message}"), dialog.dismiss()))
    page.on("request", lambda request: urls.append(request.url))
    page.on("framenavigated", lambda frame: urls.append(frame.url))
    page.goto("/")
    yield page
    context.close()
    for job in service.client.jobs():  # so that a failure here does not hold up the next test's job
        job.cancel()
    assert [url for url in urls if TOKEN in url or not url.removeprefix("blob:").startswith(service.url)] == []


@pytest.fixture
def page(visitor):
    visitor.get_by_label("Token").fill(TOKEN)
    visitor.keyboard.press("Enter")
    visitor.get_by_role("heading", name="Jobs", exact=True).wait_for()
    return visitor
