"""How well time falls with the number of Ray actors, and what the service adds. Exits with 1 if a target is missed."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import steinray as sr
from steinray._method.run import Run
from steinray._models.base import Order
from steinray._settings import Settings
from steinray._types import Array
from steinray_workers import RayPool
from tests.harness import Service

ACTORS, SLEEP = 32, 0.1


def _model(wait: Callable[[], None]) -> Any:
    def forward(x: Array) -> Array:
        wait()
        return np.array([x[0] + x[1] ** 3 / 10, x[0] - x[1]])

    return sr.InverseProblem(forward, [1, 0], sr.Gaussian([0, 0], sd=1), 0.2)


def _burn() -> None:
    until = time.thread_time() + 0.01
    while time.thread_time() < until:
        pass


def _timed(model: Any, actors: int) -> tuple[float, float, int]:
    """A run's seconds once its actors are up; the calls that its busiest actor had to make; and its rounds.

    It starts from the prior, and so takes the exact path. An emulated run makes too few calls to time their sharing.
    """
    settings, calls = Settings(seed=0, init="prior"), 0
    with RayPool(workers=actors) as pool:
        workers: Any = pool._open(model, settings)
        workers._pool.work(lambda: None, lambda: workers._pool.ready == actors, lambda: None)
        evaluate = workers.evaluate

        def counted(x: Array, order: Order, *rest: Any) -> Any:
            nonlocal calls
            calls += math.ceil(len(x) / actors) * workers.description.calls(order)
            return evaluate(x, order, *rest)

        workers.evaluate, began = counted, time.perf_counter()
        run = Run(workers, settings, memory=10**9)
        while not run.finished:
            run.step()
        return time.perf_counter() - began, calls, run.state.spent.rounds


def two_actors() -> bool:
    one, two = (_timed(_model(_burn), actors)[0] for actors in (1, 2))
    print(f"10 ms of CPU a call: {one:.1f} s on one actor, {two:.1f} s on two, {one / two:.2f} times (at least 1.8)")
    return one / two >= 1.8


def many_actors() -> bool:
    seconds, calls, rounds = _timed(_model(lambda: time.sleep(SLEEP)), ACTORS)
    ratio = seconds / (calls * SLEEP)
    print(f"{ACTORS} sleeping actors: {seconds:.1f} s for {rounds} rounds, {ratio:.3f} of the ideal (at most 1.15)")
    return ratio <= 1.15


def warm_service() -> bool:
    model, extra = _model(lambda: None), []
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        for seed in range(6):
            time.sleep(6)  # a warm service is an idle one
            began = time.perf_counter()
            service.client.submit(model, seed=seed).result()
            served = time.perf_counter()
            sr.sample(model, seed=seed, progress=False)
            extra.append(2 * served - began - time.perf_counter())
    median = np.median(extra[1:])
    print(f"A warm service adds {median:.2f} s to sr.sample (at most 2), and {extra[0]:.2f} s to its first job")
    return bool(median <= 2)


def main() -> int:
    parts = {part.__name__: part for part in (two_actors, many_actors, warm_service)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    met = [part() for name, part in parts.items() if only in (None, name)]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
