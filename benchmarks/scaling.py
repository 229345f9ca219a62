"""How much faster two actors are than one, on a model that burns 10 ms of CPU in each call."""

import time

import numpy as np

import steinray as sr
from steinray_workers import RayPool

TARGET = 1.7


def forward(x: np.ndarray) -> np.ndarray:
    until = time.thread_time() + 0.01
    while time.thread_time() < until:
        pass
    return np.array([x[0] + x[1] ** 3 / 10, x[0] - x[1]])


def main() -> int:
    model, seconds = sr.InverseProblem(forward, [1, 0], sr.Gaussian([0, 0], sd=1), 0.2), {}
    for workers in (1, 2):
        with RayPool(workers=workers) as pool:
            began = time.perf_counter()
            result = sr.sample(model, pool=pool, seed=0, progress=False)
            seconds[workers] = time.perf_counter() - began
        print(f"{workers} actors: {seconds[workers]:.1f} s, with their start-up, for {result}")
    print(f"{seconds[1] / seconds[2]:.2f} times as fast (at least {TARGET})")
    return int(seconds[1] / seconds[2] < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
