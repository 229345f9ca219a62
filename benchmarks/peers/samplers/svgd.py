"""BlackJAX's SVGD, in coordinates in which the Laplace approximation is standard normal.

It has neither an ESS nor a rule for stopping, so it takes a fixed number of steps.
"""

import blackjax
import jax
import numpy as np
import optax
from blackjax.vi.svgd import update_median_heuristic

from benchmarks.peers.laplace import laplace
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import GRADIENT, Outcome

PARTICLES, STEPS, LEARNING_RATE = 128, 500, 0.05


def run(problem: Problem, seed: int) -> Outcome:
    log_density, near = problem.traceable(), laplace(problem)
    svgd = blackjax.svgd(jax.grad(lambda z: log_density(near.unwhiten(z))), optax.adam(LEARNING_RATE))
    start = jax.random.normal(jax.random.key(seed), (PARTICLES, problem.dimension))
    state, step = update_median_heuristic(svgd.init(start, {"length_scale": 1.0})), jax.jit(svgd.step)
    for _ in range(STEPS):
        state = step(state)
    draws = problem.draws(near.unwhiten(np.asarray(state.particles)))
    return Outcome([(PARTICLES, GRADIENT)] * STEPS, draws, finished=True, helped=True)
