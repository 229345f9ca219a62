"""pocoMC at its defaults, but ending at a given ESS of its weights, and with no calls for the evidence."""

import numpy as np
import pocomc
from scipy import stats

from benchmarks.peers.laplace import laplace
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import VALUE, Outcome
from benchmarks.peers.stopping import ESS
from steinray._types import Array

MOST_VALUES = 320_000
BOX = 10  # Laplace sds on each side of the mode
RESAMPLED = 100_000  # so many that resampling adds nothing to the error


class _Capped(Exception):
    pass


def run(problem: Problem, seed: int, ess: int = ESS) -> Outcome:
    """pocoMC starts from a proper prior. A bare density has none, so it is given a box about its mode."""
    if problem.has_prior:
        laws, log_likelihood = [stats.norm()] * problem.dimension, problem.log_likelihood
    else:
        near = laplace(problem)
        reach = BOX * near.sds[0]
        laws, log_likelihood = list(map(stats.uniform, near.modes[0] - reach, 2 * reach)), problem.log_density
    rounds: list[tuple[int, int]] = []

    def counted(x: Array) -> Array:
        if sum(count for count, _ in rounds) >= MOST_VALUES:
            raise _Capped
        rounds.append((len(x), VALUE))
        return log_likelihood(np.asarray(x, float))

    sampler = pocomc.Sampler(pocomc.Prior(laws), counted, vectorize=True, random_state=seed)
    try:
        sampler.run(n_total=ess, n_evidence=0, progress=False)
        finished = True
    except _Capped:
        finished = False
    x, weights, _, _ = sampler.posterior()
    rows = np.random.default_rng(seed).choice(len(x), RESAMPLED, p=weights / weights.sum())
    return Outcome(rounds, problem.draws(x[rows]), finished, helped=not problem.has_prior)
