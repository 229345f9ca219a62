"""A job's life, through HTTP and the client."""

import io
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from httpx_sse import connect_sse

import steinray as sr
from harness import BANANA, QUICK, Gate, free_port, python_model, same_draws, until
from steinray_client import JobCancelled, ServiceError, WaitTimeout

NAMED = """
import steinray as sr
print("a word from the model")
model = sr.LogDensity(
    lambda p: -0.5 * ((p["beta"] - [1, 2]) ** 2).sum(1) - p["σ"],
    {"beta": sr.Real(2), "σ": sr.Positive()},
    vectorized=True,
)
"""


@pytest.fixture(scope="module")
def done(service):
    job = service.client.submit(python_model(NAMED), seed=1, workers=1)
    job.result()
    return job


@pytest.fixture
def held(service, tmp_path):
    """A gate, and a job that is held in transport."""
    gate = Gate(tmp_path)
    job = service.client.submit(gate.model, seed=0, workers=1, tolerance=0, max_iterations=5)
    try:
        gate.hold_in(job, "transport")
        yield gate, job
    finally:
        service.http.post(f"/v1/jobs/{job.id}/cancel")


def events_of(service, job, **options):
    with connect_sse(service.http, "GET", f"/v1/jobs/{job.id}/events", **options) as source:
        return list(source.iter_sse())


def refusal(response):
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == response.status_code
    return response.status_code, response.json()["code"]


def test_a_finished_job_describes_itself(done):
    info, result = done.info(), done.result()
    assert (info["state"], info["error"], info["waiting"]) == ("succeeded", None, None)
    assert info["created_at"] <= info["started_at"] <= info["finished_at"]
    assert info["settings"] == result.settings
    assert info["verdict"]["status"] == result.verdict.status == "verified"
    assert (info["progress"]["rounds"], info["progress"]["rounds_left"]) == (result.stats.rounds, 0)
    np.testing.assert_allclose([*result.draws["beta"].mean(0), result.draws["σ"].mean()], [1, 2, 1], atol=0.15)


def test_the_three_formats_hold_the_same_draws(service, done, tmp_path):
    def get(format):
        return service.http.get(f"/v1/jobs/{done.id}/result", params={"format": format}).raise_for_status()

    (tmp_path / "fit.nc").write_bytes(get("netcdf").content)
    result, body = sr.load(tmp_path / "fit.nc"), get("json").json()
    table = pd.read_csv(io.BytesIO(get("csv").content), dtype=object).map(float)
    assert {"draws", "particles", "summary", "verdict", "stats"} <= set(body)
    assert list(table) == ["chain", "draw", "beta[0]", "beta[1]", "σ"]
    assert table["chain"].nunique() == result.chains
    np.testing.assert_array_equal(table[["beta[0]", "beta[1]"]], result.draws["beta"])
    for name in ("beta", "σ"):
        np.testing.assert_array_equal(body["draws"][name], result.draws[name])
        np.testing.assert_array_equal(body["particles"][name], result.particles[name])
    assert refusal(service.http.get(f"/v1/jobs/{done.id}/result?format=xml")) == (422, "invalid_input")


def test_events_replay_in_order_and_from_any_id(service, done):
    messages = events_of(service, done)
    events = [message.json() for message in messages]
    assert [int(message.id) for message in messages] == [event["id"] for event in events]
    assert [event["id"] for event in events] == list(range(1, len(events) + 1))
    changes = [(event["type"], event["state"]) for event in events if event["type"] != "progress"]
    assert changes == [("state", "queued"), ("state", "running"), ("end", "succeeded")]
    assert list(dict.fromkeys(event["stage"] for event in events)) == [None, "start", "transport", "verify"]
    assert all(event["particles"] is None for event in events)
    for seen in (3, len(events), len(events) + 5):
        assert [m.json() for m in events_of(service, done, headers={"Last-Event-ID": str(seen)})] == events[seen:]
    bad = service.http.get(f"/v1/jobs/{done.id}/events", headers={"Last-Event-ID": "x"})
    assert refusal(bad) == (422, "invalid_input")


def test_only_the_latest_ensemble_replays(service, done):
    (event,) = [event for event in done.stream(particles=True) if event.particles]
    latest = service.http.get(f"/v1/jobs/{done.id}/particles").json()
    assert latest["id"] == event.id == done.info()["last_event_id"] - 1
    assert event.particles["beta"].shape == (128, 2)
    np.testing.assert_array_equal(latest["particles"]["beta"], event.particles["beta"])


def test_progress_counts_up_and_its_estimate_is_of_the_right_size(done):
    steps, total = [event for event in done.stream() if event.type == "progress"], done.result().stats
    for name in ("rounds", "model_calls", "seconds"):
        values = [getattr(step, name) for step in steps]
        assert values == sorted(values)
        assert values[-1] == getattr(total, name)
    first = next(step for step in steps if step.stage == "transport")
    assert 1 / 5 < (first.model_calls + first.model_calls_left) / total.model_calls < 5
    assert (first.seconds_left, steps[-1].seconds_left) == (None, 0)


def test_the_log_carries_the_job_id_even_on_what_the_model_prints(service, done):
    (line,) = until(lambda: [line for line in service.log.read_text().splitlines() if "a word from the" in line])
    assert f"job {done.id}" in line
    for words in ("queued", "an actor is ready", "running", "transport", "verify", "succeeded"):
        assert f"job {done.id}: {words}" in service.log.read_text()


def test_a_live_job_shows_particles_but_has_no_result_and_cannot_be_deleted_or_resumed(service, held):
    _, job = held
    path = f"/v1/jobs/{job.id}"
    assert np.shape(service.http.get(f"{path}/particles").json()["particles"]["x"]) == (128, 2)
    assert next(event for event in job.stream(particles=True) if event.particles).stage == "transport"
    assert refusal(service.http.get(f"{path}/result")) == (409, "not_ready")
    assert refusal(service.http.delete(path)) == (409, "job_live")
    assert refusal(service.http.post(f"{path}/resume")) == (409, "not_resumable")
    with pytest.raises(WaitTimeout, match="It goes on"):
        job.result(timeout=0.1)
    assert (job.state, service.metric("steinray_actors")) == ("running", 1)
    until(lambda: service.metric("steinray_open_streams") == 0)  # the stream above was dropped while it was quiet

    behind = service.client.submit(BANANA)
    assert "Waiting for earlier jobs" in behind.info()["waiting"]
    assert refusal(service.http.get(f"/v1/jobs/{behind.id}/particles")) == (409, "no_particles")
    assert [event.state for event in behind.cancel().stream()] == ["queued", "cancelled"]


@pytest.mark.slow
def test_cancel_and_resume_in_every_stage_give_the_draws_of_an_unbroken_run(service, tmp_path):
    gate, settings = Gate(tmp_path), {"seed": 3, "workers": 1, "tolerance": 0, "max_iterations": 3}
    job = service.client.submit(gate.model, **settings)
    for stage in ("start", "transport", "verify"):
        gate.hold_in(job, stage)
        assert job.cancel().cancel().state == "cancelled"
        with pytest.raises(JobCancelled):
            job.result()
        until(lambda: service.metric("steinray_actors") == 0)
        before = len(gate.callers())
        job.resume()
        until(lambda before=before: len(gate.callers()) > before)
    gate.open()
    result, calls = job.result(), len(gate.callers())
    same_draws(result, service.client.submit(gate.model, **settings).result())
    gate.assert_accurate(result)
    assert calls <= len(gate.callers()) - calls + 3 * 4  # each resume repeats a step, not the run
    events = list(job.stream())
    assert [event.id for event in events] == list(range(1, len(events) + 1))
    assert [event.state for event in events if event.type == "end"] == ["cancelled"] * 3 + ["succeeded"]


@pytest.mark.slow
def test_a_storm_of_cancels_and_resumes_loses_nothing(service, held):
    gate, job = held

    def storm(seed):
        rng = np.random.default_rng(seed)
        for action in rng.choice(["cancel", "resume"], 25):
            assert service.http.post(f"/v1/jobs/{job.id}/{action}").status_code in (200, 409)
            time.sleep(rng.exponential(0.02))

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(storm, range(3)))
    service.http.post(f"/v1/jobs/{job.id}/resume")
    gate.open()
    gate.assert_accurate(job.result(timeout=200))
    until(lambda: service.http.get("/v1/cluster").json()["free_cpus"] == 2)


def test_deleting_right_after_a_cancel_leaves_nothing_behind(service, held):
    _, job = held
    job.cancel().delete()
    service.client.submit(BANANA, workers=1, **QUICK).result()  # it starts once the first runner has gone
    assert not list(service.data_dir.rglob(f"*{job.id}*"))
    for route in ("", "/events", "/particles", "/result"):
        assert refusal(service.http.get(f"/v1/jobs/{job.id}{route}")) == (404, "job_not_found")
    with pytest.raises(ServiceError) as caught:
        job.delete()
    assert (caught.value.status, caught.value.problem["code"]) == (404, "job_not_found")


@pytest.mark.slow
def test_what_is_read_while_the_job_writes_is_a_consistent_snapshot(service):
    job = service.client.submit(BANANA, seed=0, workers=1, particles=64, verify=False, tolerance=0, max_iterations=60)
    seen = {}
    while job.state in ("queued", "running"):
        if (response := service.http.get(f"/v1/jobs/{job.id}/particles")).is_success:
            seen[response.json()["iteration"]] = response.json()["particles"]["x"]
    assert seen
    for iteration in list(seen)[:: len(seen) // 3 + 1]:
        settings = {"seed": 0, "particles": 64, "verify": False, "tolerance": 0, "max_iterations": iteration}
        expected = sr.sample(sr.examples.double_banana(), progress=False, **settings).particles["x"]
        np.testing.assert_allclose(seen[iteration], expected, atol=1e-6)


def test_pages_list_every_job_once_newest_first(service, held):
    made = [service.client.submit(BANANA).cancel().id for _ in range(5)]
    listed, query = [], {"limit": 2}
    while query.get("cursor", "") is not None:
        page = service.http.get("/v1/jobs", params=query).json()
        listed += [job["id"] for job in page["jobs"]]
        query["cursor"] = page["next"]
    assert listed == [job.id for job in service.client.jobs()]
    assert listed[:6] == [*made[::-1], held[1].id]
    assert [job["id"] for job in service.http.get("/v1/jobs?state=running").json()["jobs"]] == [held[1].id]


def test_an_idempotency_key_makes_one_job_however_often_it_is_sent(service):
    def post(body):
        return service.http.post("/v1/jobs", content=body, headers={"Idempotency-Key": "once"})

    body = {"model": BANANA, **QUICK}
    with ThreadPoolExecutor(4) as threads:
        answers = list(threads.map(post, [json.dumps(body), json.dumps(body, indent=2, sort_keys=True)] * 4))
    (job,) = {answer.json()["id"] for answer in answers}
    assert {(answer.status_code, answer.headers["Location"]) for answer in answers} == {(202, f"/v1/jobs/{job}")}
    assert refusal(post(json.dumps(body | {"seed": 1}))) == (409, "idempotency_conflict")
    service.client.job(job).cancel()


def test_the_order_of_a_umbridge_prior_is_part_of_what_an_idempotency_key_names(service):
    def post(*names):
        model = {"kind": "umbridge", "name": "f", "data": [1], "noise": 1}
        body = {"model": model | {"url": url, "prior": dict.fromkeys(names, "normal(0, 1)")}}
        return service.http.post("/v1/jobs", json=body, headers={"Idempotency-Key": "ordered"})

    url = f"http://127.0.0.1:{free_port()}"
    job = post("a", "b").json()["id"]
    assert refusal(post("b", "a")) == (409, "idempotency_conflict")
    service.http.delete(f"/v1/jobs/{job}")


def test_jobs_with_no_seed_get_their_own(service):
    first, second = (service.client.submit(BANANA).cancel().info()["settings"]["seed"] for _ in range(2))
    assert first != second


@pytest.mark.slow
def test_a_budget_of_calls_gives_the_draws_so_far_and_the_metrics_count_them(service):
    names = "steinray_model_calls_total", "steinray_rounds_total", 'steinray_verdicts_total{status="unverified"}'
    before = np.array([service.metric(name) for name in names])
    result = service.client.submit(BANANA, workers=1, seed=0, max_model_calls=3000).result()
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "max_model_calls")
    assert "max_model_calls" in result.verdict.reasons[0]
    assert len(result.draws["x"]) > 0
    assert 0 < result.stats.model_calls <= 3000
    expected = [result.stats.model_calls, result.stats.rounds, 1]
    until(lambda: list([service.metric(name) for name in names] - before) == expected, 10)
    states = [job["state"] for job in service.http.get("/v1/jobs?limit=1000").json()["jobs"]]
    assert service.metric('steinray_jobs{state="succeeded"}') == states.count("succeeded")


@pytest.mark.slow
def test_a_budget_of_time_ends_a_call_that_never_returns(service, tmp_path):
    job = service.client.submit(Gate(tmp_path).model, workers=1, max_seconds=0.5)
    result = job.result(timeout=200)
    assert (result.verdict.status, result.stats.stop_reason) == ("unverified", "max_seconds")
    for format in ("json", "csv"):  # it has no draws at all
        assert service.http.get(f"/v1/jobs/{job.id}/result?format={format}").is_success


@pytest.mark.parametrize("prefix", ["/fits", "/fits/", "//fits"])
def test_location_keeps_the_prefix_that_a_proxy_took_off(service, prefix):
    answer = service.http.post("/v1/jobs", json={"model": BANANA}, headers={"X-Forwarded-Prefix": prefix})
    service.client.job(answer.json()["id"]).cancel()
    assert answer.headers["Location"] == f"/fits/v1/jobs/{answer.json()['id']}"
