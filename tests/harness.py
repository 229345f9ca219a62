"""Real services for the tests, each a process of its own on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest

from benchmarks import cases
from steinray._models.base import Frame, Order
from steinray._pool import Ledger, LocalWorkers
from steinray._settings import Settings
from steinray_client import Client

TOKEN = "a-token-for-tests"
BANANA = {"kind": "builtin", "name": "double_banana"}
LINEAR = {"kind": "builtin", "name": "linear_laplacian", "args": {"dimension": 3}}  # verified in far less time
QUICK = {"particles": 16, "max_iterations": 2, "verify": False}
ROOT = Path(__file__).parent.parent
STEINRAY = [sys.executable, "-m", "steinray_cli"]

# Ray gives its actors a low priority, so beside other tests they would starve.
os.environ.setdefault("RAY_worker_niceness", "0")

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


def survivors(processes):
    def lives(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(lives, processes))


def same_draws(result, other):
    assert list(result.draws) == list(other.draws)
    for name, draws in result.draws.items():
        np.testing.assert_array_equal(draws, other.draws[name])
        np.testing.assert_array_equal(result.particles[name], other.particles[name])


def opened(pool, model, **settings):
    """The model's workers: on the pool, or with none, in this process."""
    parsed = Settings(**settings)
    return contextlib.closing(pool._open(model, parsed) if pool else LocalWorkers(model, parsed))


def evaluated(workers, x, order=Order.VALUE):
    """One round, with no archive."""
    ledger = Ledger([row.to_bytes(8) for row in range(len(x))], 0, lambda _: [], lambda _: None)
    return workers.evaluate(x, order, Frame(), lambda: None, ledger)


def python_model(source, **args):
    return {"kind": "python", "source": source, "args": args}


_GATED = """
import os, pathlib, time
import numpy as np, ray, steinray as sr

def model(folder, matrix, data):
    folder, matrix = pathlib.Path(folder), np.array(matrix)
    caller = f"{os.getpid():>10} {ray.get_runtime_context().get_node_id():.8}\\n"

    def forward(x):
        with open(folder / "calls", "ab", buffering=0) as calls:
            calls.write(caller.encode())
            number = calls.tell() // len(caller)
        while number > int((folder / "allowed").read_text() or 0):
            time.sleep(0.002)
        return np.array([matrix @ row for row in x])

    prior = sr.Gaussian(np.zeros(matrix.shape[1]), sd=1)
    return sr.InverseProblem(forward, data, prior, 1, jacobian=lambda x: [matrix] * len(x), vectorized=True)
"""


class Gate:
    """A linear model whose calls wait for the test's leave, so that a job can be held anywhere without a race."""

    def __init__(self, folder, dimension=2):
        folder.mkdir(exist_ok=True)
        self._calls, self._allowed = folder / "calls", folder / "allowed"
        self._calls.touch()
        self._allow(0)
        rng = np.random.default_rng(0)
        matrix, data = rng.normal(size=(3, dimension)), rng.normal(size=3)
        self.model = python_model(_GATED, folder=str(folder), matrix=matrix.tolist(), data=data.tolist())
        self.covariance = np.linalg.inv(np.eye(dimension) + matrix.T @ matrix)
        self.mean = self.covariance @ matrix.T @ data

    def _allow(self, count):
        self._count = count
        self._allowed.write_text(str(count))

    def callers(self):
        """The process id and the node of each call so far."""
        return [(int(pid), node) for pid, node in map(str.split, self._calls.read_text().splitlines())]

    def wait_for_call(self):
        until(lambda: len(self.callers()) > self._count)

    def step(self):
        """Lets the waiting calls through, and waits for the next."""
        self._allow(len(self.callers()))
        self.wait_for_call()

    def hold_in(self, job, stage):
        """Returns when the job has reported `stage`, and a call of its next step is waiting."""
        self.wait_for_call()
        while job.info()["progress"]["stage"] != stage:
            self.step()

    def open(self):
        self._allow(10**9)

    def assert_accurate(self, result):
        assert result.verdict.status == "verified", result.verdict
        sd, draws = np.sqrt(np.diag(self.covariance)), result.draws["x"]
        assert abs((draws.mean(0) - self.mean) / sd).max() < 0.15
        assert abs((np.cov(draws.T) - self.covariance) / np.outer(sd, sd)).max() < 0.2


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

    def launch(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stdout=log, stderr=log)

    def start(self):
        self.launch()
        until(self._answers)

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/healthz").status_code == 200

    def metric(self, name):
        """One line of /metrics, such as 'steinray_jobs{state="queued"}'. A counter is absent until it counts."""
        lines = self.http.get("/metrics").text.splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(f"{name} ")), 0.0)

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
