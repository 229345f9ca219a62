"""A network of 2,951 weights on the yacht data, through the service: SVN-H by block_cg, and SVGD-I at equal CPU time.

The data are UCI's Yacht Hydrodynamics, by Gerritsma, Onnink and Versluis.
"""

import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import psutil

from benchmarks.cases import data
from benchmarks.paper.common import ALGORITHMS, FROM_PRIOR, row
from steinray._builtins.network import Network
from steinray_client import Client

PARTICLES, ITERATIONS, NOISE = 30, 30, 1.0


@contextlib.contextmanager
def service() -> Iterator[tuple[Client, psutil.Process]]:
    token = secrets.token_hex(16)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "steinray_cli", "serve", "--port", "0", "--cpus", "2", "--data-dir", folder]
        with subprocess.Popen(
            command, env=os.environ | {"STEINRAY_TOKEN": token}, stdout=subprocess.PIPE, text=True
        ) as process:
            try:
                url = next(line for line in process.stdout or () if line.startswith("steinray is serving")).split()[-1]
                with Client(url, token=token) as client:
                    yield client, psutil.Process(process.pid)
            finally:
                process.terminate()


class Meter:
    """CPU seconds of the coordinator and the actors, and the peak memory of the service with all of Ray."""

    def __init__(self, root: psutil.Process) -> None:
        self.peak = 0
        self._root, self._before = root, sum(root.cpu_times()[:2])
        self._seconds: dict[int, float] = {}

    def read(self) -> float:
        memory = 0
        for process in [self._root, *self._root.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                memory += process.memory_full_info().pss
                if process == self._root or process.name().startswith("ray::Worker"):
                    self._seconds[process.pid] = sum(process.cpu_times()[:2])
        self.peak = max(self.peak, memory)
        return sum(self._seconds.values()) - self._before


def _fit(model: dict[str, Any], budget: float, **settings: Any) -> tuple[Any, np.ndarray, float, int]:
    """The job's last state, its particles, its CPU seconds and its peak memory."""
    with service() as (client, root):
        meter = Meter(root)
        job = client.submit(model, particles=PARTICLES, solver="block_cg", max_rounds=10**7, **FROM_PRIOR, **settings)
        while (seconds := meter.read()) < budget and job.state in ("queued", "running"):
            time.sleep(0.5)
        if job.cancel().state == "failed":
            job.result()
        particles = [event.particles["x"] for event in job.stream(particles=True) if event.particles][-1]
        return job.info(), particles, seconds, meter.peak


def run(figures: Path) -> bool:
    table = data("yacht")
    y = table.pop("resistance")
    x, (test, train) = (
        np.column_stack(list(table.values())),
        np.split(np.random.default_rng(0).permutation(len(y)), [61]),
    )
    x, test = (x - x[train].mean(0)) / x[train].std(0), test[np.argsort(y[test])]
    model = {
        "kind": "builtin",
        "name": "neural_network",
        "args": {"inputs": x[train], "targets": y[train], "noise": NOISE},
    }
    fits = {"SVN-H": _fit(model, np.inf, max_iterations=ITERATIONS, **ALGORITHMS["SVN-H"])}
    fits["SVGD-I"] = _fit(model, fits["SVN-H"][2], max_iterations=10**6, **ALGORITHMS["SVGD-I"])
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    row(["yacht", "iterations", "CPU s", "peak GB", "test RMSE", "90% interval covers", "its width"], header=True)
    for axis, (name, (job, particles, seconds, peak)) in zip(axes, fits.items(), strict=True):
        errors = np.array([Network(x[test], (6, 50, 50, 1))(w) for w in particles]) - y[test]
        noisy = errors + NOISE * np.random.default_rng(0).normal(size=(100, *errors.shape))
        low, high = np.quantile(noisy, [0.05, 0.95], axis=(0, 1))
        scores = (
            f"{np.sqrt(np.mean(errors.mean(0) ** 2)):.2f}",
            f"{np.mean((low < 0) & (high > 0)):.0%}",
            f"{np.mean(high - low):.1f}",
        )
        row([name, job["progress"]["iteration"], f"{seconds:.0f}", f"{peak / 1e9:.1f}", *scores])
        axis.fill_between(range(61), low, high, color="#2563a8", alpha=0.3, linewidth=0)
        axis.plot(errors.mean(0), color="#2563a8")
        axis.set(title=name, xlabel="test rows, by resistance", ylabel="prediction − measurement")
    figure.savefig(figures / "network.png", dpi=70)
    print(f"\nThe targets' sd is {y[test].std():.1f}. The verdict on SVN-H: {fits['SVN-H'][0]['verdict']}")
    return fits["SVN-H"][3] < 4e9
