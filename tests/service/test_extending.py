"""Resuming with higher limits, and what a job shows while a round is under way."""

import numpy as np
import pytest

import steinray as sr
from harness import LINEAR, python_model, same_draws, until
from steinray_client import ServiceError

SMALL = {"seed": 0, "particles": 32, "min_ess": 200, "workers": 1}
# Its calls take 20 ms, but the one numbered `held` waits for the file `go`.
HELD = """
import pathlib, time, steinray as sr

def model(folder, held):
    def logp(x):
        with open(pathlib.Path(folder) / "log", "ab", buffering=0) as log:
            log.write(x.tobytes())
            number = log.tell() // 8
        time.sleep(0.02 * (number < held))
        while number == held and not (pathlib.Path(folder) / "go").exists():
            time.sleep(0.01)
        return -x[0] ** 2

    return sr.LogDensity(logp, 1, grad=lambda x: -2 * x, hessian=lambda x: [[-2]])
"""


def test_a_higher_budget_finishes_a_job_and_a_higher_min_ess_extends_it(service):
    unbroken = service.client.submit(LINEAR, **SMALL).result()
    job = service.client.submit(LINEAR, max_model_calls=unbroken.stats.model_calls - 100, **SMALL)
    assert job.result().verdict.status == "unverified"
    finished = job.resume(max_model_calls=None).result()
    same_draws(finished, unbroken)
    assert (finished.stats.model_calls, finished.settings["max_model_calls"]) == (unbroken.stats.model_calls, None)

    longer = job.resume(min_ess=3000).result()
    old, new = (result.draws["x"].reshape(32, -1, 3) for result in (finished, longer))
    np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert longer.summary()["ess_bulk"].min() >= 3000
    assert job.info()["verdict"]["status"] == longer.verdict.status == "verified"
    assert [event.state for event in job.stream() if event.type == "end"] == ["succeeded"] * 3


def test_limits_that_cannot_extend_a_job_are_refused_and_leave_its_result(service):
    job = service.client.submit(LINEAR, max_rounds=3, **SMALL)
    result = job.result()
    for body, status, words in [
        (None, 409, "Raise a budget or min_ess"),
        ({"max_rounds": 3}, 409, "Raise a budget or min_ess"),
        ({"max_rounds": 2}, 422, "max_rounds: It can only be raised, and the job has 3"),
        ({"max_seconds": 100}, 422, "has no such limit"),
        ({"max_rounds": None}, 422, "max_rounds"),
        ({"particles": 64}, 422, "particles: Unknown setting"),
        ([], 422, "body"),
    ]:
        response = service.http.post(f"/v1/jobs/{job.id}/resume", json=body)
        assert (response.status_code, words in response.json()["detail"]) == (status, True), response.text
    with pytest.raises(sr.InputError, match="Did you mean 'min_ess'"):
        job.resume(miness=5)
    with pytest.raises(sr.InputError, match="always stores"):
        service.client.submit(LINEAR, store="here")
    (service.data_dir / f"jobs/{job.id}.checkpoint.npz").unlink()
    with pytest.raises(ServiceError, match="has no checkpoint"):
        job.resume(max_rounds=100)
    same_draws(job.result(), result)


def test_a_hung_call_shows_within_its_round_and_a_cancel_keeps_the_calls_before_it(service, tmp_path):
    job = service.client.submit(python_model(HELD, folder=str(tmp_path), held=60), **SMALL)
    info = until(lambda: (info := job.info()) and "model call that has run" in (info["waiting"] or "") and info)
    progress = info["progress"]
    assert (progress["rounds"], progress["calls_under_way"], progress["seconds_left"]) == (0, 1, None)
    assert progress["oldest_call_seconds"] > 10 * progress["usual_call_seconds"] > 0.2
    assert 50 <= progress["model_calls"] < 60
    assert job.cancel().info()["progress"]["calls_under_way"] == 0
    (tmp_path / "go").touch()
    result, calls = job.resume().result(), np.fromfile(tmp_path / "log").tolist()
    assert result.stats.model_calls == len(set(calls))
    assert len(calls) - len(set(calls)) == 60 - progress["model_calls"]
