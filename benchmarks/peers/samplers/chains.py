"""What the two NUTS samplers share: their starts, and the cost of chains that run side by side."""

import numpy as np

from benchmarks.peers.laplace import laplace
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import GRADIENT, Outcome
from benchmarks.peers.stopping import shortest
from steinray._types import Array

MOST_DRAWS = 1000  # in each chain
HELPED = ("lynx_hare",)  # from the usual starts, a chain can settle far from the posterior


def starts(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """Uniform on (−2, 2), as both packages have it."""
    if problem.case in HELPED:
        return laplace(problem).draw(rng, count)
    return rng.uniform(-2, 2, (count, problem.dimension))


def outcome(problem: Problem, x: Array, spent: Array) -> Outcome:
    """`x` (draws, chains, d) follows the warm-up. `spent` (draws, chains) is a chain's gradients up to each draw.

    No chain waits for another, so the rounds are those of the longest.
    """
    length, finished = shortest(problem, lambda length: x[:length], len(x))
    busy = (spent[length - 1] > np.arange(spent[length - 1].max())[:, None]).sum(1)
    return Outcome([(count, GRADIENT) for count in busy], problem.draws(x[:length]), finished, problem.case in HELPED)
