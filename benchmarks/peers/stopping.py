"""When a peer's chains have run long enough, by the effective sample size that steinray's verdict demands."""

from collections.abc import Callable

import numpy as np

from benchmarks.peers.problem import Problem
from steinray._diagnostics.convergence import by_parameter, ess_bulk, ess_tail
from steinray._types import Array

ESS = 1000
LEAST_DRAWS = 16  # in each chain. Shorter chains say too little of their autocorrelation


def shortest(problem: Problem, first: Callable[[int], Array], cap: int) -> tuple[int, bool]:
    """The first length whose bulk and tail ESS suffice, to within 2%, or else `cap`; and whether they suffice.

    `first(length)` gives the draws (draws, chains, d) that are kept from that many transitions.
    """
    length = LEAST_DRAWS
    while True:
        values = problem.values(first(length))
        ess = np.nan_to_num(np.min([by_parameter(ess_bulk, values), by_parameter(ess_tail, values)]), nan=1)
        if ess >= ESS or length == cap:
            return length, bool(ess >= ESS)
        length = min(cap, int(np.ceil(length * np.clip((0.7 * ESS / ess) ** 0.5, 1.02, 1.25))))
