"""Several jobs at once, and many clients."""

import psutil
import pytest

from benchmarks import load
from harness import BANANA, QUICK, Gate, Service, survivors, until
from steinray_workers._machine import usable_cpus


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("shared"), "--cpus", "2", "--max-jobs", "2") as service:
        yield service


@pytest.mark.skipif(usable_cpus() < 2, reason="Ray keeps one idle process for each core")
@pytest.mark.slow
def test_a_narrow_job_leaves_the_other_idle_process_ready(shared):
    """It needs a service that has run no job, so it comes first."""

    def idle():
        return [process for process in survivors(shared.descendants()) if process.name().startswith("ray::IDLE")]

    until(lambda: len(idle()) == 2)
    ready = idle()
    shared.client.submit(BANANA, workers=1, **QUICK).result()
    assert load.Footprint.of(shared).actors == 0
    assert len(survivors(ready)) == 1


@pytest.mark.slow
def test_two_jobs_share_the_cpus_and_a_third_waits_its_turn(shared, tmp_path):
    gates = [Gate(tmp_path / name) for name in "ab"]
    jobs = [shared.client.submit(gate.model, **QUICK) for gate in gates]
    third = shared.client.submit(BANANA, **QUICK)
    for gate in gates:
        gate.wait_for_call()
    assert [(job.state, job.info()["settings"]["workers"]) for job in jobs] == [("running", 1)] * 2
    assert third.info()["waiting"] == "Waiting for earlier jobs: the service runs 2 at a time."
    actors = [psutil.Process(gate.callers()[0][0]) for gate in gates]
    assert actors[0] != actors[1]
    assert load.actors_of(shared) == 2
    gates[0].open()
    third.result()
    assert [job.state for job in jobs] == ["succeeded", "running"]
    jobs[1].cancel()
    until(lambda: not survivors(actors))


@pytest.mark.slow
def test_a_job_that_waits_for_cpus_says_so_and_is_not_overtaken(shared, tmp_path):
    first = shared.client.submit(Gate(tmp_path).model)
    wide, narrow = (shared.client.submit(BANANA, cpus_per_worker=cpus, **QUICK) for cpus in (2, 1))
    until(lambda: wide.info()["waiting"] == "Waiting for its first actor, which needs 2 CPUs.")
    assert (wide.state, narrow.state) == ("queued", "queued")
    first.cancel()
    narrow.result()
    assert wide.info()["started_at"] < narrow.info()["started_at"]


@pytest.mark.slow
def test_many_clients_and_a_stalled_reader(shared):
    report = load.measure(shared, jobs=6, clients=3, streams=8)
    assert (report.results, report.whole_streams) == (6, 8)
    assert report.after.actors == report.before.actors == 0
    assert report.after.files <= report.before.files + 5
