"""A PEtab problem on Ray: as a job of its own kind, as an object, and from `steinray run`."""

import base64
import json
import subprocess

import numpy as np
import pytest

import steinray as sr
from harness import QUICK, ROOT, STEINRAY, TOKEN, Service
from models.petab_problems import write, zipped

pytestmark = pytest.mark.slow

EXAMPLE = ROOT / "examples/petab/problem.yaml"


def job_of(folder, more=()):
    return {"kind": "petab", "data_base64": base64.b64encode(zipped(folder, more)).decode()}


@pytest.fixture(scope="module")
def here():
    return sr.sample(sr.from_petab(EXAMPLE), seed=0, progress=False, **QUICK)


@pytest.mark.parametrize("as_object", [False, True])
def test_a_job_gives_the_draws_of_one_process(service, here, as_object):
    model = sr.from_petab(EXAMPLE) if as_object else job_of(EXAMPLE.parent)
    there = service.client.submit(model, seed=0, workers=2, **QUICK).result()
    np.testing.assert_allclose(there.draws["gain"], here.draws["gain"], rtol=1e-6)


@pytest.mark.parametrize("remote", [False, True])
def test_run_takes_a_problem(request, monkeypatch, remote):
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    where = ["--url", request.getfixturevalue("service").url] if remote else []
    command = [*STEINRAY, "run", EXAMPLE, "--seed", "0", "--workers", "1", "--json", *where]
    run = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr
    assert np.mean(json.loads(run.stdout)["draws"]["k_on"]) == pytest.approx(0.3, abs=0.05)


def test_a_bad_archive_is_refused_at_once_and_an_invalid_problem_fails_its_job(service, tmp_path):
    write(tmp_path, 2, observable=["y|A * gain|1"])
    answer = service.http.post("/v1/jobs", json={"model": job_of(tmp_path, {"../model.xml": ""})})
    assert (answer.status_code, answer.json()["errors"][0]["field"]) == (422, "model.data_base64")
    with pytest.raises(sr.SteinrayError, match=r"not a valid PEtab problem.*gain"):
        service.client.submit(job_of(tmp_path), workers=1).result()


def test_it_counts_as_code(tmp_path):
    with Service(tmp_path, "--cpus", "1", "--no-code") as guarded:
        answer = guarded.http.post("/v1/jobs", json={"model": job_of(EXAMPLE.parent)})
    assert (answer.status_code, answer.json()["code"]) == (403, "code_not_allowed")
