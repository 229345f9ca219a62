"""Asking a model for U and its derivatives, as the method does, and watching the processes that it starts."""

import contextlib
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import httpx
import numpy as np
import psutil

from harness import free_port, until
from steinray._models.base import Order
from steinray._models.calls import CallLog

Evaluated = namedtuple("Evaluated", "points tally curvature")


def evaluate(target, x, order=Order.VALUE, scale=None):
    return Evaluated(*target.evaluate(np.array(x, float), order, scale, CallLog()))


def central(function, x, step=1e-5):
    """The derivatives of `function` (n, d) -> (n, ...) along a new last axis."""
    return np.stack([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(x.shape[1])], -1)


def numerical_gradient(target, x):
    return central(lambda at: evaluate(target, at).points.energy, x)


def assert_is_quadrature(drawn, log_density, points):
    """The draws (n, d) have the means, sds and correlations of `log_density`, on a grid of so many `points` a side."""
    d = drawn.shape[1]
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, points)] * d), -1).reshape(-1, d) * drawn.std(0) + drawn.mean(0)
    log_weights = log_density(grid)
    weights = np.exp(log_weights - log_weights.max())
    mean, covariance = np.average(grid, 0, weights), np.cov(grid.T, aweights=weights, ddof=0)
    sd = np.sqrt(np.diag(covariance))
    assert (abs(drawn.mean(0) - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(drawn.std(0), sd, rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(drawn.T), covariance / np.outer(sd, sd), atol=0.1)


def lingering(report, then="echo stuck >&2; wait"):
    """A program whose children hide in three ways. It writes its folder, and every process id, to `report`."""
    script = f"""
        env -i sleep 100 & unmarked=$!
        daemon=$(setsid sleep 100 > /dev/null & echo $!)
        sh -c 'sleep 100; true' & nested=$!
        echo "$PWD" $$ $unmarked $daemon $nested > "$1.new"; mv "$1.new" "$1"
        {then}"""
    return ["sh", "-c", script, "sh", str(report)]


def reported(report):
    if report.exists():
        folder, *pids = report.read_text().split()
        return Path(folder), [int(pid) for pid in pids]


def living(pids):
    def alive(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    return [pid for pid in pids if alive(pid)]


@contextlib.contextmanager
def serving(script):
    """Runs a UM-Bridge server's script, which takes its port, and gives its URL."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def answers():
        assert server.poll() is None
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"{url}/Info", trust_env=False).is_success

    with subprocess.Popen([sys.executable, script, str(port)]) as server:
        try:
            until(answers)
            yield url
        finally:
            server.kill()
