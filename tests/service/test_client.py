"""The client, on a network that drops connections, and against servers that are not steinray."""

import contextlib
import http.server
import json
import socket
import subprocess
import sys
import threading

import httpx
import pytest

import steinray as sr
import steinray_client
import steinray_workers
from harness import BANANA, QUICK, TOKEN, free_port
from steinray_client import Client, ServiceError, WaitTimeout


@contextlib.contextmanager
def serving(answer):
    """A server on loopback. `answer(request)` gives a status, a media type and a body, or None to hang up."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if reply := answer(self):
                self.send_response(reply[0])
                self.send_header("Content-Type", reply[1])
                self.end_headers()
                self.wfile.write(reply[2])

        do_POST = do_DELETE = do_GET

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def forwarded(service, request):
    response = service.http.request(request.command, request.path, headers=dict(request.headers), content=request.body)
    return response.status_code, response.headers.get("content-type", ""), response.content


@pytest.fixture(scope="module")
def done(service):
    job = service.client.submit(BANANA, workers=1, **QUICK)
    job.result()
    return job


def test_the_exported_names():
    assert steinray_client.__all__ == ["Client", "Event", "Job", "JobCancelled", "ServiceError", "WaitTimeout"]
    assert steinray_workers.__all__ == ["RayPool"]
    for name in ("JobCancelled", "ServiceError", "WaitTimeout"):
        assert issubclass(getattr(steinray_client, name), sr.SteinrayError)


def test_importing_the_client_imports_neither_ray_nor_fastapi():
    script = "import sys, steinray_client; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert modules & {"httpx", "ray", "fastapi", "starlette", "uvicorn"} == {"httpx"}


@pytest.mark.parametrize("loss", [None, (502, "text/html", b"Bad Gateway")], ids=["hang-up", "gateway"])
def test_a_call_whose_answer_is_lost_takes_effect_once(service, loss):
    seen = set()

    def loses_first_answers(request):
        reply, first = forwarded(service, request), request.command != "GET" and request.requestline not in seen
        seen.add(request.requestline)
        return loss if first else reply

    before = len(service.client.jobs())
    with serving(loses_first_answers) as url, Client(url, token=TOKEN) as client:
        client.jobs()
        job = client.submit(BANANA, workers=1, min_ess=1e9)
        assert len(service.client.jobs()) == before + 1
        assert job.cancel().state == "cancelled"
        assert job.resume().state in ("queued", "running")
        job.cancel().delete()
    assert len(service.client.jobs()) == before


def test_a_stream_cut_in_the_middle_of_events_gives_each_once_and_skips_unknown_ones(service, done):
    def cuts(request):
        status, kind, body = forwarded(service, request)
        if "/events" in request.path:
            body = body[: body.find(b"\n\n") + 60].replace(b"event: state", b"event: novelty")
            body = body.replace(b'data: {"', b'data: {"new_field":1,"')
        return status, kind, body

    with serving(cuts) as url, Client(url, token=TOKEN) as client:
        assert list(client.job(done.id).stream()) == [event for event in done.stream() if event.type != "state"]


def test_a_stream_that_never_gets_through_is_an_error_and_not_an_endless_loop(service, done):
    with (
        serving(lambda request: None if "/events" in request.path else forwarded(service, request)) as url,
        Client(url, token=TOKEN, reconnect_for=0.5) as client,
        pytest.raises(ServiceError, match="Cannot reach"),
    ):
        list(client.job(done.id).stream())


def test_the_wait_for_a_result_ends_even_if_the_service_falls_silent(service, done):
    silent, released = threading.Event(), threading.Event()

    def answer(request):
        return released.wait() and None if silent.is_set() else forwarded(service, request)

    with serving(answer) as url, Client(url, token=TOKEN, timeout=10**6) as client:
        job = client.job(done.id)
        silent.set()
        try:
            with pytest.raises(WaitTimeout):
                job.result(timeout=0.1)
        finally:
            released.set()


def test_a_job_outlives_the_block_of_its_client_and_loopback_ignores_proxies(service, done, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("STEINRAY_URL", service.url)
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    with Client() as client:
        job = client.job(done.id)
    assert job.state == "succeeded"
    client.close()


@pytest.mark.parametrize(
    "reply", [(200, "text/html", b"<html>"), (200, "application/json", b"{}"), (404, "text/plain", b"")]
)
def test_another_kind_of_server_is_named_as_such(reply):
    with serving(lambda _: reply) as url, Client(url, token=TOKEN) as client:
        for call in (client.jobs, lambda: client.submit(BANANA), lambda: client.job("a")):
            with pytest.raises(ServiceError, match="Is it a steinray service"):
                call()


def test_an_absent_service_a_bad_url_and_a_missing_token_each_say_what_to_do(service, monkeypatch, tmp_path):
    with socket.socket() as deaf, pytest.raises(ServiceError, match="Is `steinray serve` running") as caught:  # noqa: PT012
        deaf.bind(("127.0.0.1", 0))
        Client(f"http://127.0.0.1:{deaf.getsockname()[1]}", token=TOKEN, reconnect_for=0).jobs()
    assert caught.value.status is None
    with pytest.raises(sr.InputError, match="url must look like"):
        Client("localhost:8000")
    monkeypatch.delenv("STEINRAY_TOKEN", raising=False)
    monkeypatch.setenv("STEINRAY_DATA_DIR", str(tmp_path))
    with Client(service.url) as client, pytest.raises(ServiceError, match="Set STEINRAY_TOKEN"):
        client.jobs()


@pytest.mark.parametrize(
    ("host", "sent"), [("localhost", "Bearer mine"), ("[::1]", "Bearer mine"), ("lab.invalid", None)]
)
def test_the_token_file_is_for_loopback_only(monkeypatch, tmp_path, host, sent):
    (tmp_path / "token").write_text("mine\n")
    monkeypatch.delenv("STEINRAY_TOKEN", raising=False)
    monkeypatch.setenv("STEINRAY_DATA_DIR", str(tmp_path))
    headers = []

    def handle(_, request):  # in place of the network
        headers.append(request.headers.get("authorization"))
        return httpx.Response(200, content=json.dumps({"jobs": [], "next": None}))

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", handle)
    with Client(f"http://{host}:8000") as client:
        client.jobs()
    assert headers == [sent]
