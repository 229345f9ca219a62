"""Real services for the tests, each a process of its own on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import httpx
import psutil
import pytest

from benchmarks import cases
from steinray_client import Client

TOKEN = "a-token-for-tests"
BANANA = {"kind": "builtin", "name": "double_banana"}
STEINRAY = [sys.executable, "-m", "steinray_cli"]

needs_cases = pytest.mark.skipif(not cases.FOLDER.is_dir(), reason="the reference data are absent: set STEINRAY_CASES")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value


def end_all(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


class Service:
    """`steinray serve`. It keeps its port and its folder across restarts. `log` is the file of its output."""

    def __init__(self, folder, *options, env=None, prefix=()):
        self.data_dir, self.log, port = folder / "data", folder / "service.log", free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.env = os.environ | {"STEINRAY_TOKEN": TOKEN} | (env or {})
        self.command = [*prefix, *STEINRAY, "serve", "--port", str(port), "--data-dir", str(self.data_dir), *options]
        self.client = Client(self.url, token=TOKEN)
        self.http = httpx.Client(base_url=self.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=120)
        self.process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.client.close()
        self.http.close()
        if self.process and self.process.poll() is None:
            self.stop()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stdout=log, stderr=log)
        until(self._answers)

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/healthz").status_code == 200

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, how=signal.SIGTERM):
        """Gives the exit code."""
        descendants = self.descendants()
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            end_all(descendants)
