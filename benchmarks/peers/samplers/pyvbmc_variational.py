"""PyVBMC at its defaults. Its initial design is one round, and each later call is a round of its own."""

import numpy as np
from pyvbmc import VBMC

from benchmarks.peers.laplace import laplace
from benchmarks.peers.meter import Meter
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import VALUE, Outcome
from steinray._types import Array

BOX = 2  # Laplace sds on each side of the modes
DRAWS = 100_000  # so many that sampling adds nothing to the error


def _start(problem: Problem, helped: bool) -> tuple[Array, Array, Array]:
    """The first points, and the plausible bounds. Without help those are the prior's ±1 sd, as its guide advises."""
    if not helped:
        centre = np.zeros((1, problem.dimension))
        return centre, centre[0] - 1, centre[0] + 1
    near = laplace(problem)
    return near.modes, (near.modes - BOX * near.sds).min(0), (near.modes + BOX * near.sds).max(0)


def run(problem: Problem, seed: int, helped: bool = False) -> Outcome:
    start, low, high = _start(problem, helped)
    rounds: list[tuple[int, int]] = []
    meter, least = Meter(), np.inf
    log_density = meter.around(problem.log_density)

    def counted(x: Array) -> Array:
        """PyVBMC stops at a value that is not finite, so a call that fails is given the least value so far."""
        nonlocal least
        rounds.append((len(x), VALUE))
        values = log_density(np.asarray(x, float))
        least = values.min(where=np.isfinite(values), initial=least)
        return np.maximum(values, least)

    options = {"vectorized_target": True, "display": "off", "show_tips": False}
    posterior, report = VBMC(counted, start, None, None, low, high, options=options, seed=seed).optimize()
    seconds = meter.own_seconds
    return Outcome(rounds, problem.draws(posterior.sample(DRAWS)[0]), bool(report["success_flag"]), helped, seconds)
