"""Each sort of model on a RayPool, and through the service."""

import shutil
import sys

import numpy as np
import pytest

import steinray as sr
from benchmarks import cases, simulators
from harness import evaluated, needs_cases, until
from models.bridge_server import decay
from models.probing import lingering, living, reported
from steinray._settings import Settings
from steinray_client import ServiceError
from steinray_workers import RayPool

ONE = {"a": "normal(0, 1)"}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="a process that leaves its group is found through /proc")


@pytest.fixture(scope="class")
def pool():
    with RayPool(workers=2) as pool:
        yield pool


class TestOnAPool:
    def test_predictions_are_those_of_one_process(self, pool):
        model = sr.InverseProblem(
            lambda p: {"count": np.exp([p["a"], 2 * p["a"]]), "level": [p["a"]]},
            {"count": [2, np.nan], "level": [0.5]},
            ONE,
            {"count": sr.noise.Poisson(), "level": sr.noise.StudentT(1, 4)},
        )
        result = sr.sample(model, seed=0, progress=False)
        here, there = sr.predict(model, result), sr.predict(model, result, pool=pool)
        assert list(there) == ["count", "level"]
        assert all(np.array_equal(here[key], there[key]) for key in here)

    @on_linux
    @pytest.mark.slow
    def test_call_timeout_ends_a_programs_tree_and_removes_its_folder(self, pool, tmp_path):
        model = sr.InverseProblem(sr.Command(lingering(tmp_path / "report")), [1], ONE, 1)
        workers = pool._open(model, Settings.parse({"call_timeout": 2}))
        try:
            tally = evaluated(workers, np.zeros((1, 1))).tally
            assert "timed out" in tally.broken_examples[0].what
            folder, pids = reported(tmp_path / "report")
            until(lambda: not living(pids) and not folder.parent.exists(), 30)
        finally:
            workers.close()


@on_linux
def test_cancelling_a_job_ends_a_programs_tree_and_removes_its_folder(service, tmp_path):
    job = service.client.submit(sr.InverseProblem(sr.Command(lingering(tmp_path / "report")), [1], ONE, 1), workers=1)
    folder, pids = until(lambda: reported(tmp_path / "report"))
    assert living(pids) == pids
    job.cancel()
    until(lambda: not living(pids) and not folder.parent.exists(), 30)


@needs_cases
@pytest.mark.timeout(900)
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.slow
def test_a_c_program_that_prints_six_digits_is_verified_and_accurate_through_the_service(service):
    result = service.client.submit(simulators.misra1a_program(), workers=2, seed=0).result()
    assert result.verdict.status == "verified"
    assert max(cases.errors("misra1a", result.draws)) <= 0.1


@pytest.mark.slow
def test_a_umbridge_job_gives_the_posterior_of_the_function_itself(service, bridge):
    data, prior = [5.6, 3.6, None, 1.7, 1.0, 0.9], {"a": "normal(5, 1)", "k": 1, "offset": 0.5}
    body = {"kind": "umbridge", "url": bridge, "name": "both", "data": data, "prior": prior}
    body["noise"] = {"kind": "student_t", "sd": 0.2, "df": 4}
    result = service.client.submit(body, seed=0, particles=32, min_ess=400).result(timeout=280)
    model = sr.InverseProblem(lambda p: decay(**p), data, prior, sr.noise.StudentT(0.2, 4))
    expected = sr.sample(model, seed=0, progress=False).draws["a"]
    assert result.verdict.status == "verified"
    assert result.draws["a"].mean() == pytest.approx(expected.mean(), abs=0.2 * expected.std())
    assert result.draws["a"].std() == pytest.approx(expected.std(), rel=0.2)
    with pytest.raises(ServiceError, match="Did you mean 'offset'") as caught:
        service.client.submit(body | {"noise": "ofset"})
    assert caught.value.status == 422
    with pytest.raises(sr.ModelError, match=f"no model 'other' on the UM-Bridge server at {bridge}"):
        service.client.submit(body | {"name": "other"}, workers=1).result(timeout=120)
