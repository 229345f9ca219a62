"""The token, the limits, and requests that nobody meant to send."""

import contextlib
import http.client
import json
import socket
import subprocess
import sys
import time

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import steinray as sr
from harness import BANANA, QUICK, TOKEN, Service, python_model, until
from steinray_service._admission import parse

ENDLESS = {"particles": 4, "tolerance": 0, "max_iterations": 10**9, "max_rounds": 10**9, "workers": 1}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("guarded"), "--cpus", "1", "--no-code") as running:
        yield running


def answer_to_headers_alone(service, length, token=TOKEN):
    """The body is never sent, so an answer shows that it was not awaited."""
    head = f"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}"
    with socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=60) as connection:
        connection.sendall(f"{head}\r\n\r\n".encode())
        return int(connection.recv(100).split()[1])


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", TOKEN])
def test_without_the_token_nothing_is_run_or_read(guarded, header):
    job = guarded.client.submit(BANANA).cancel()
    before = guarded.http.get("/v1/jobs").json()
    with httpx.Client(base_url=guarded.url, headers={"Authorization": header} if header else {}) as stranger:
        routes = stranger.get("/openapi.json").json()["paths"]
        assert stranger.get("/healthz").is_success
        assert stranger.get("/docs").is_success
        assert {"/metrics", "/v1/jobs/{id}/result"} < set(routes)
        for path in set(routes) - {"/healthz"}:
            for method in routes[path]:
                response = stranger.request(method, path.format(id=job.id), json={"model": BANANA})
                assert (response.status_code, response.json()["code"]) == (401, "unauthorized"), (method, path)
    assert guarded.http.get("/v1/jobs").json() == before
    assert TOKEN not in guarded.log.read_text()


def test_the_token_and_the_size_are_checked_before_the_body(guarded):
    assert answer_to_headers_alone(guarded, 100, token="wrong") == 401
    assert answer_to_headers_alone(guarded, 64 * 2**20 + 1) == 413


def test_the_limit_is_64_mib_with_or_without_a_declared_length(guarded):
    body = json.dumps({"model": BANANA, "particles": 1}).encode().ljust(64 * 2**20)
    assert guarded.http.post("/v1/jobs", content=body).json()["errors"][0]["field"] == "particles"
    response = guarded.http.post("/v1/jobs", content=iter([body, b" "]))
    assert (response.status_code, response.json()["code"]) == (413, "body_too_large")
    with pytest.raises(sr.InputError, match="the service accepts 64"):
        guarded.client.submit(python_model(body.decode()))


@pytest.mark.parametrize(
    ("settings", "code", "field", "words"),
    [
        ({"particles": 10**7}, "invalid_input", "particles", "GB of memory"),
        ({"workers": 2}, "cannot_be_placed", "workers", "has room for 1"),
        ({"cpus_per_worker": 2}, "cannot_be_placed", "cpus_per_worker", "The largest has 1 CPU."),
        ({"gpus_per_worker": 1}, "cannot_be_placed", "gpus_per_worker", "An embedded Ray has no GPUs"),
    ],
)
def test_a_job_that_can_never_run_is_refused_with_the_reason(guarded, settings, code, field, words):
    problem = guarded.http.post("/v1/jobs", json={"model": BANANA, **settings}).json()
    assert (problem["status"], problem["code"], problem["errors"][0]["field"]) == (422, code, field)
    assert words in problem["detail"]


@pytest.mark.parametrize(
    "model",
    [
        python_model("model = 1"),
        {"kind": "import", "entry": "steinray.examples:double_banana"},
        sr.examples.double_banana(),
    ],
)
def test_no_code_refuses_code(guarded, model):
    with pytest.raises(sr.SteinrayError, match="--no-code") as caught:
        guarded.client.submit(model)
    assert (caught.value.status, caught.value.problem["code"]) == (403, "code_not_allowed")


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"{", b"\xff\xfe", b"[" * 10**5, b'{"seed": 1' + b"0" * 10**4 + b"}"], ids=len
)
def test_a_body_that_is_not_a_job_is_a_problem(guarded, body):
    problem = guarded.http.post("/v1/jobs", content=body).json()
    assert (problem["status"], problem["code"]) == (422, "invalid_input")


def test_an_idle_connection_is_left_for_the_client_to_close(guarded):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", guarded.http.base_url.port)) as connection:
        for idle in (0, httpx.Limits().keepalive_expiry + 1):
            time.sleep(idle)
            connection.request("GET", "/healthz")
            with connection.getresponse() as response:
                assert (response.status, bool(response.read())) == (200, True)


def test_unknown_routes_and_methods_are_problems_too(guarded):
    assert guarded.http.get("/v2/jobs").json()["code"] == "not_found"
    assert guarded.http.put("/v1/jobs").json()["code"] == "method_not_allowed"


_SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
_JSON = st.recursive(
    _SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=4), inner), max_leaves=6
)
_FIELDS = {"python": ["source", "entry"], "import": ["entry"], "pickle": ["data", "python", "steinray"]}


@given(kind=st.sampled_from(list(_FIELDS)), init=st.just("auto") | _JSON, data=st.data())
def test_admitting_a_kind_that_carries_code_raises_nothing_but_input_errors(kind, init, data):
    """These kinds are fuzzed here, where nothing runs them."""
    model = {"kind": kind} | {name: data.draw(st.text(max_size=8) | _JSON) for name in _FIELDS[kind]}
    with contextlib.suppress(sr.InputError):
        assert parse(json.dumps({"model": model, "init": init}).encode()).model.preview() is None


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(guarded, tmp_path):
    checks = "not_a_server_error,content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{guarded.url}/openapi.json", "--checks", checks]
    command += ["-H", f"Authorization: Bearer {TOKEN}", "--seed", "0", "-n", "25", "--generation-database", "none"]
    # The stream of a fuzzed job may stay open for hours, so those are read below, once every job has ended.
    command += ["--exclude-path-regex", "/events$", "--phases", "examples,coverage,fuzzing", "--request-timeout", "60"]
    command += ["--suppress-health-check", "all", "--no-color"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    jobs = [job.cancel() for job in guarded.client.jobs()]
    assert run.returncode == 0, run.stdout + run.stderr
    command[command.index("--exclude-path-regex")] = "--include-path-regex"
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert all((job.info()["error"] or {}).get("status") != 500 for job in jobs)
    assert "a request failed" not in guarded.log.read_text()


@pytest.mark.slow
def test_the_queue_holds_a_thousand_jobs(guarded):
    first = guarded.client.submit(BANANA, **ENDLESS)
    until(lambda: first.state == "running")
    cancelled = guarded.client.submit(BANANA).cancel()
    queued = [guarded.client.submit(BANANA, idempotency_key=f"key {i}", **QUICK) for i in range(1000)]
    assert answer_to_headers_alone(guarded, 100) == 429
    response = guarded.http.post(f"/v1/jobs/{cancelled.id}/resume")
    assert (response.status_code, response.json()["code"], response.headers["Retry-After"]) == (429, "queue_full", "30")
    assert guarded.client.submit(BANANA, idempotency_key="key 7", **QUICK).id == queued[7].id
    assert [job.id for job in guarded.client.jobs()[:1000]] == [job.id for job in queued[::-1]]
    queued[0].cancel()
    assert cancelled.resume().state == "queued"
