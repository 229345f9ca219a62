"""What a field costs, in rounds, solves and memory. Exits with 1 if a target is missed.

Run it from the repository's root. `baselines` needs CUQIpy, and `service` the `dev` extra.
"""

import argparse
import json
import os
import resource
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import steinray as sr
from benchmarks.cases import FOLDER
from benchmarks.field_cases import LinearField, errors, leading
from steinray._diagnostics.convergence import by_parameter, ess_bulk
from steinray._types import Array

MOST_ROUNDS, MOST_SOLVES, MOST_GROWTH, ACCURATE = 300, 20, 1.3, 0.1
SEEDS = range(3)


def _slowest(chains: Array) -> float:
    """The least bulk ESS of the leading coefficients (chains, draws, 36)."""
    return float(by_parameter(ess_bulk, chains.swapaxes(0, 1)).min())


def _run(case: dict[str, Any], **settings: Any) -> tuple[sr.Result, float]:
    """A result, and all its solves for each effective draw."""
    result = sr.sample(sr.examples.darcy(**case), progress=False, **({"max_rounds": 2 * MOST_ROUNDS} | settings))
    stats, ess = result.stats, _slowest(leading(result.draws["x"]).reshape(result.chains, -1, 36))
    print(
        f"{case} {settings}: {result.verdict.status}, {stats.iterations} SVN iterations, {stats.rounds} rounds, "
        f"{stats.model_calls:,} solves, ESS {ess:.0f}, {stats.model_calls / ess:.1f} for each, {stats.seconds:.0f} s",
        flush=True,
    )
    return result, stats.model_calls / ess


def _in_time(result: sr.Result) -> bool:
    return result.verdict.status == "verified" and result.stats.rounds <= MOST_ROUNDS


def accuracy() -> bool:
    reference, met = json.loads((FOLDER / "darcy/reference.json").read_text()), True
    for seed in SEEDS:
        result, cost = _run({}, seed=seed)
        worst = errors(leading(result.draws["x"]), np.ravel(reference["mean"]), np.ravel(reference["sd"]))
        print("  worst error of a mean {:.3f} sd, and of a sd {:.1%}".format(*worst))
        met &= _in_time(result) and max(worst) <= ACCURATE and cost <= MOST_SOLVES
    return met


def noise() -> bool:
    met = all([_in_time(_run({"noise": sd}, seed=0)[0]) for sd in (0.03, 0.005, 0.003)])  # noqa: C419  (run them all)
    result = _run({"unknown_noise": True}, seed=0)[0]
    low, high = np.quantile(result.draws["sigma"], [0.05, 0.95])
    print(f"  90% interval of the noise: {low:.4f} to {high:.4f}. The truth is 0.01")
    return met and _in_time(result) and low < 0.01 < high


def transport() -> bool:
    """With and without SVN, where the Laplace start is good and where it is poor."""
    for case, seed in [*(({}, seed) for seed in SEEDS), ({"noise": 0.005}, 0)]:
        _run(case, seed=seed)
        _run(case, seed=seed, max_iterations=0)
    return True


def _whole_job(cells: int) -> tuple[bool, int, int, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = _run({"cells": cells}, seed=0, store=f"{folder}/store")[0]
        result.save(f"{folder}/result.nc")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"  peak memory {peak / 1e9:.2f} GB", flush=True)
    return _in_time(result), result.stats.rounds, result.stats.model_calls, peak


def meshes() -> bool:
    """Each in its own process, with its checkpoints and its result's file. A spawned one would inherit our peak."""
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        coarse, fine = pool.map(_whole_job, (32, 128))
    growth = np.divide(fine[1:], coarse[1:])
    print("Growth: rounds {:.2f}, solves {:.2f}, memory {:.1f} times".format(*growth))
    return coarse[0] and fine[0] and max(growth[:2]) <= MOST_GROWTH and growth[2] <= 16 and fine[3] < 4e9


def baselines() -> bool:
    from benchmarks import field_baselines

    result, ours = _run({}, seed=0)
    costs = []
    for name, (chains, solves) in field_baselines.chains(result).items():
        costs.append(solves / (ess := _slowest(chains)))
        print(f"{name}: {solves:,} solves, ESS {ess:.0f}, {costs[-1]:,.0f} for each", flush=True)
    return ours <= min(MOST_SOLVES, min(costs) / 2)


class _PeakMemory(threading.Thread):
    """Of this process and all below it. Shared pages count once."""

    peak, daemon = 0, True

    def run(self) -> None:
        own = psutil.Process(os.getpid())
        while True:
            total = 0
            for process in (own, *own.children(recursive=True)):
                try:
                    total += process.memory_full_info().pss
                except psutil.Error:
                    continue
            self.peak = max(self.peak, total)
            time.sleep(0.3)


def service() -> bool:
    from tests.harness import Service

    case, memory = LinearField.on_grid(400, 250, 50), _PeakMemory()
    memory.start()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), "--cpus", "2") as running:
        result = running.client.submit(case.model(), seed=0, workers=2).result()
    print(f"{result!r}, {result.stats.seconds:.0f} s. Peak memory, with Ray and the client: {memory.peak / 1e9:.1f} GB")
    met = result.verdict.status == "verified" and memory.peak < 12e9
    for name, functionals in case.directions(20).items():
        worst = errors(result.draws["x"] @ functionals.T, *case.moments(functionals))
        print("  {}: worst error of a mean {:.3f} sd, and of a sd {:.1%}".format(name, *worst))
        met &= max(worst) <= ACCURATE
    return met


PARTS = {part.__name__: part for part in (accuracy, noise, transport, meshes, baselines, service)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(PARTS))
    missed = [name for name in parser.parse_args().parts if not PARTS[name]()]
    print(f"Missed: {', '.join(missed)}" if missed else "Every target was met.")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
