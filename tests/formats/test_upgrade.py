"""The first release itself, from the history: its store and its client, with the service of today."""

import io
import json
import os
import signal
import subprocess
import sys
import tarfile

import pytest

from harness import LINEAR, ROOT, TOKEN, Gate, Service, same_draws, until

FIRST_RELEASE = "f4fa92f"
PACKAGES = ("core", "workers", "service", "client", "cli")
CLIENT = """
import json, sys
import numpy as np, steinray as sr
from steinray_client import Client

model = sr.InverseProblem(lambda p: [p["rate"]] * 4, [3, 5, 4, 4], {"rate": "exponential(10)"}, sr.noise.Poisson())
job = Client(sys.argv[1], token=sys.argv[2]).submit(model, seed=0, workers=1)
report = {"version": sr.__version__, "id": job.id}
if sys.argv[3] == "wait":
    events = list(job.stream(particles=True))
    result = job.result()
    report |= {"ids": [event.id for event in events], "stages": [event.stage for event in events]}
    report |= {"status": result.verdict.status, "mean": result.draws["rate"].mean(), "sd": result.draws["rate"].std()}
print(json.dumps(report))
"""
MEAN, SD = 17 / 4.1, 17**0.5 / 4.1  # of that model's posterior, a gamma distribution

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The environment in which Python imports the release."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, *PACKAGES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the source has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in PACKAGES)}


def released_client(released, service, action):
    command = [sys.executable, "-c", CLIENT, service.url, TOKEN, action]
    report = json.loads(subprocess.run(command, env=os.environ | released, capture_output=True, check=True).stdout)
    assert report["version"] == "0.1.0"
    return report


def test_the_released_client_submits_streams_and_reads(released, service):
    report = released_client(released, service, "wait")
    assert report["ids"] == list(range(1, len(report["ids"]) + 1))
    assert {"start", "verify"} <= set(report["stages"])
    assert report["status"] == "verified"
    assert (report["mean"], report["sd"]) == pytest.approx((MEAN, SD), abs=0.1 * SD)


def test_a_store_that_the_release_left_by_sigkill_opens_whole(released, tmp_path):
    gates = {stage: Gate(tmp_path / stage) for stage in ("start", "transport", "verify")}
    with Service(tmp_path, "--cpus", "3", "--max-jobs", "3", env=released) as old:
        assert old.http.get("/healthz").json()["version"] == "0.1.0"
        finished = old.client.submit(LINEAR, seed=0, workers=1)
        result, events = finished.result(), list(finished.stream())
        held = {stage: old.client.submit(gate.model, seed=0, workers=1) for stage, gate in gates.items()}
        for stage, job in held.items():
            gates[stage].hold_in(job, stage)
        queued = released_client(released, old, "leave")["id"]
        assert old.client.job(queued).state == "queued"
        old.stop(signal.SIGKILL)
    for gate in gates.values():
        gate.open()
    with Service(tmp_path, "--cpus", "2", "--max-jobs", "2") as new:
        same_draws(new.client.job(finished.id).result(), result)
        assert list(new.client.job(finished.id).stream()) == events
        for stage, job in held.items():
            gates[stage].assert_accurate(new.client.job(job.id).result())
            until(lambda job=job: f"job {job.id}: carrying on from round" in new.log.read_text(), 1)
        assert new.client.job(queued).result().draws["rate"].mean() == pytest.approx(MEAN, abs=0.1 * SD)
        assert "Starting again" not in new.log.read_text()
