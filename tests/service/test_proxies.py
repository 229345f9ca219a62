"""The proxies that the environment names. The address 127.0.0.1 is spelt 127.1 here, so that it counts as remote."""

import contextlib
import http.server
import os
import socketserver
import threading

import httpx
import pytest

import steinray as sr
from harness import free_port
from steinray._proxies import _exempts
from steinray_client import Client


class NoJobs(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'{"jobs": [], "next": null, "models": []}')

    def log_message(self, *_):
        pass


class BehindSocks(NoJobs):
    def handle(self):
        self.rfile.read(self.rfile.read(2)[1])
        self.wfile.write(b"\x05\x00")
        self.rfile.read(self.rfile.read(5)[4] + 2)  # a host's name, and a port
        self.wfile.write(b"\x05\x00\x00\x01" + bytes(6))
        super().handle()


@contextlib.contextmanager
def listening(handler):
    with socketserver.TCPServer(("127.0.0.1", 0), handler) as server:
        server.paths = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server.server_address[1], server.paths
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def _no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(("scheme", "handler"), [("socks5://", BehindSocks), ("http://", NoJobs), ("", NoJobs)])
def test_the_client_and_umbridge_go_through_the_proxy(monkeypatch, scheme, handler):
    closed = f"http://127.1:{free_port()}"
    with listening(handler) as (port, paths):
        monkeypatch.setenv("ALL_PROXY", f"{scheme}127.0.0.1:{port}")
        monkeypatch.setenv("NO_PROXY", "fd00::/8,.example.org")
        with Client(closed) as client:
            assert client.jobs() == []
        with pytest.raises(sr.ModelError, match="It lists none"):
            sr.UMBridge(closed, "plain")([0])
    assert [path.removeprefix(closed) for path in paths] == ["/v1/jobs?limit=500", "/Info"]


def test_an_exempt_host_is_reached_directly_and_a_bad_proxy_is_named(monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "socks4://me:hush@127.0.0.1:1")
    with listening(NoJobs) as (port, _):
        with pytest.raises(sr.InputError, match=r"^ALL_PROXY must be") as caught:
            Client(f"http://127.1:{port}")
        assert "hush" not in str(caught.value)
        monkeypatch.setenv("NO_PROXY", "fd00::/8, 127.1")
        with Client(f"http://127.1:{port}") as client:
            assert client.jobs() == []


@pytest.mark.parametrize(
    ("entry", "exempt", "other"),
    [
        ("fd00::/8", "[fd12::1]:8000", "[fe00::1]"),
        ("fd12::1", "[fd12::1]", "[fd12::2]"),
        ("10.0.0.0/8", "10.1.2.3:8000", "11.0.0.1"),
        (".example.org", "a.example.org:8000", "anexample.org"),
        ("a.example.org:8000", "a.example.org:8000", "a.example.org:9000"),
        ("http://example.org", "example.org", "example.com"),
    ],
)
def test_the_forms_of_no_proxy(entry, exempt, other):
    assert _exempts(entry, httpx.URL(f"http://{exempt}"))
    assert not _exempts(entry, httpx.URL(f"http://{other}"))
    assert _exempts("*", httpx.URL(f"http://{other}"))
