"""The cost of a transport iteration without its model calls, as a multiple of one float32 matrix product."""

import argparse
import resource
import time
from typing import Any

import numpy as np

import steinray as sr
from steinray._memory import machine_memory
from steinray._method.run import Run
from steinray._pool import LocalWorkers
from steinray._settings import Settings
from steinray._threads import one_thread
from steinray._types import Array

D, TARGET, WHOLE_TARGET = 100, 3, 4
TRANSPORT_GROWTH, VERIFY_GROWTH = 100, 10  # at most, for ten times the particles


class Timed(LocalWorkers):
    in_model = 0.0

    def evaluate(self, *arguments: Any) -> Any:
        began = time.perf_counter()
        batch = super().evaluate(*arguments)
        self.in_model += time.perf_counter() - began
        return batch


def _product_seconds() -> float:
    rng = np.random.default_rng(0)
    a, b = rng.random((1000, 1000), np.float32), rng.random((1000, 5050), np.float32)
    out = np.zeros_like(b) + 1
    with one_thread():
        began = time.perf_counter()
        np.matmul(a, b, out=out)
        return time.perf_counter() - began


def measure(model: Any, root: Array, n: int, iterations: int, *, whole: bool = False) -> tuple[float, float]:
    """Median seconds of an iteration, and of the product, timed in turn. `root` shapes the first particles.

    A `whole` iteration includes evaluating the model and forming its curvature.
    """
    init = np.random.default_rng(0).normal(size=(n, D)) @ root
    settings = Settings.parse({"init": init, "tolerance": 0, "seed": 0, "solver": "block"})
    workers = Timed(model, settings)
    run, times = Run(workers, settings, memory=machine_memory()), []
    run.step()
    for _ in range(iterations):
        workers.in_model, began = 0.0, time.perf_counter()
        run.step()
        times.append((time.perf_counter() - began - workers.in_model * (not whole), _product_seconds()))
    ours, product = np.median(times, 0)
    return ours, product


def verify_seconds(n: int) -> float:
    """Fitting the first epoch, and running it up to and through its first diagnosis."""
    settings = Settings.parse({"particles": n, "max_iterations": 0, "seed": 0})
    workers = Timed(sr.examples.linear_identity(dimension=D), settings)
    run = Run(workers, settings, memory=machine_memory())
    while not run.state.ensemble:
        run.step()
    workers.in_model, began = 0.0, time.perf_counter()
    while not (run.state.chains and run.state.chains.best):
        run.step()
    return time.perf_counter() - began - workers.in_model


def _quartic(condition: float) -> tuple[Any, Array]:
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0] * np.geomspace(1, condition**0.5, D)
    model = sr.LogDensity(
        lambda x: -((u := x @ mixing) ** 2 / 2 + u**4 / 12).sum(1),
        D,
        grad=lambda x: -((u := x @ mixing) + u**3 / 3) @ mixing.T,
        hessian=lambda x: -(mixing * (1 + (x @ mixing) ** 2)[:, None, :]) @ mixing.T,
        vectorized=True,
    )
    return model, np.linalg.inv(mixing)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--growth", action="store_true", help="also run 10,000 particles")
    growth, worst = parser.parse_args().growth, 0.0
    models = {
        "exact Hessians": _quartic(1),
        "exact Hessians, of condition 10⁶": _quartic(1e6),
        "Gauss-Newton, linear_laplacian": (sr.examples.linear_laplacian(dimension=D), np.eye(D)),
        "Gauss-Newton, linear_identity": (sr.examples.linear_identity(dimension=D), np.eye(D)),
    }
    for name, model in models.items():
        ours, product = measure(*model, 1000, 9)
        print(
            f"{name}: {ours * 1e3:.0f} ms against {product * 1e3:.0f} ms, {ours / product:.2f} times (at most {TARGET})"
        )
        worst = max(worst, ours / product)
    whole = np.divide(*measure(*model, 1000, 9, whole=True))
    print(f"The last, with its model calls and its curvature: {whole:.2f} times (at most {WHOLE_TARGET})")
    met = worst <= TARGET and whole <= WHOLE_TARGET
    if growth:
        times, peak = measure(*model, 10_000, 2)[0] / ours, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(
            f"Ten times the particles: {times:.0f} times as long (at most {TRANSPORT_GROWTH}), in {peak / 1e9:.1f} GB"
        )
        small, large = verify_seconds(1000), verify_seconds(10_000)
        print(f"In verify: {small:.1f} s and {large:.1f} s, {large / small:.1f} times (at most {VERIFY_GROWTH})")
        met = met and times <= TRANSPORT_GROWTH and large / small <= VERIFY_GROWTH
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
