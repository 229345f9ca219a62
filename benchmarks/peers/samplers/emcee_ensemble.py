"""emcee with differential evolution moves. The walkers start from the Laplace approximations at the modes."""

import emcee
import numpy as np

from benchmarks.peers.laplace import laplace
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import VALUE, Outcome
from benchmarks.peers.stopping import shortest
from steinray._types import Array

MOST_STEPS = 10_000
BURN_IN = 1 / 16  # when 32 walkers reach an ESS of 1,000, this is the two autocorrelation times of emcee's tutorial


def run(problem: Problem, seed: int) -> Outcome:
    rounds: list[tuple[int, int]] = []

    def counted(x: Array) -> Array:
        rounds.append((len(x), VALUE))
        return problem.log_density(x)

    walkers = max(32, 4 * problem.dimension)
    sampler = emcee.EnsembleSampler(walkers, problem.dimension, counted, moves=emcee.moves.DEMove(), vectorize=True)
    start = laplace(problem).draw(np.random.default_rng(seed), walkers)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())

    def first(length: int) -> Array:
        if length > sampler.iteration:
            sampler.run_mcmc(None if sampler.iteration else state, length - sampler.iteration)
        return sampler.get_chain(discard=int(BURN_IN * length))

    length, finished = shortest(problem, first, MOST_STEPS)
    return Outcome(rounds, problem.draws(first(length)), finished, helped=True)
