"""Tables 1 to 4: linear problems in rising dimension, with 1,000 particles and 50 iterations."""

from pathlib import Path

import numpy as np

import steinray as sr
from benchmarks.paper.common import ALGORITHMS, row, transported

SHOWN = ("SVN-H", "SVN-I", "default")


def _problem(name: str, d: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The observed direction, the prior's precision, and the factor on the trace."""
    if name == "linear_identity":
        return np.random.default_rng(0).uniform(2, 10, d), np.eye(d), 1
    h = 1 / (d + 1)
    return h * np.sin(np.pi * h * np.arange(1, d + 1)), (2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)) / h, h


def run(figures: Path) -> bool:
    met = True
    for name in ("linear_laplacian", "linear_identity"):
        row([f"`{name}`", "d", "exact", *SHOWN], header=True)
        for d in (40, 60, 80, 100):
            a, precision, h = _problem(name, d)
            exact = np.linalg.inv(precision + np.outer(a, a) / 0.09)
            columns = [((exact @ a / 0.09).mean(), h * np.trace(exact), np.sqrt(a @ exact @ a))]
            for algorithm in SHOWN:
                x = transported(getattr(sr.examples, name)(dimension=d), 1000, 50, **ALGORITHMS[algorithm])
                columns.append((x.mean(), h * x.var(0).sum(), (x @ a).std()))
            for label, values in zip(("average mean", "trace", "observed sd"), np.transpose(columns), strict=True):
                row([label, d, *(f"{value:.4g}" for value in values)])
            met &= bool((abs(np.divide(columns[-1], columns[0]) - 1)[1:] <= [0.01, 0.02]).all())
    return met
