"""The examples that talk to a service, run as they are printed."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

import steinray as sr
from harness import ROOT, STEINRAY, TOKEN

needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


def run_example(service, folder, page, language, word):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    (block,) = [block.replace("http://127.0.0.1:8000", service.url) for block in blocks if word in block]
    shell = ["sh", "-ec", f'steinray() {{ {" ".join(STEINRAY)} "$@"; }}\n{block}']
    environment = os.environ | {"STEINRAY_URL": service.url, "STEINRAY_TOKEN": TOKEN, "no_proxy": "127.0.0.1"}
    command = shell if language == "sh" else [sys.executable, "-c", block]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr
    return run.stdout


@needs_curl
@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/http.md", marks=pytest.mark.slow)])
def test_curl_runs_a_job_and_streams_it(service, tmp_path, page):
    output = run_example(service, tmp_path, page, "sh", "curl")
    events = [json.loads(line.removeprefix("data:")) for line in output.splitlines() if line.startswith("data:")]
    assert [event["id"] for event in events] == [event.id for event in service.client.jobs()[0].stream()]
    assert (events[-1]["type"], events[-1]["state"]) == ("end", "succeeded")


@pytest.mark.slow
def test_the_client_page(service, tmp_path):
    assert re.search(r"\bverified", run_example(service, tmp_path, "docs/client.md", "python", "Client"))


@pytest.mark.slow
def test_the_command_line_page(service, tmp_path):
    assert "succeeded" in run_example(service, tmp_path, "docs/cli.md", "sh", "steinray run")
    assert sr.load(tmp_path / "fit.nc").verdict.status == "verified"


def test_the_http_page_lists_every_route(service):
    page = (ROOT / "docs/http.md").read_text()
    assert all(f"{path}`" in page for path in service.http.get("/openapi.json").json()["paths"])
