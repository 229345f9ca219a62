"""BlackJAX's ChEES-HMC, in coordinates in which the Laplace approximation is standard normal."""

from typing import Any

import blackjax
import jax
import numpy as np
import optax

from benchmarks.peers.laplace import laplace
from benchmarks.peers.problem import Problem
from benchmarks.peers.record import GRADIENT, Outcome
from benchmarks.peers.stopping import shortest
from steinray._types import Array

CHAINS, MOST_DRAWS = 128, 1000
FIRST_STEP, LEARNING_RATE = 0.5, 0.05


def run(problem: Problem, seed: int, warm_up: int) -> Outcome:
    log_density, near = problem.traceable(), laplace(problem)

    def whitened(z: Any) -> Any:
        return log_density(near.unwhiten(z))

    start_key, warm_key, draw_key = jax.random.split(jax.random.key(seed), 3)
    adaptation = blackjax.chees_adaptation(
        whitened,
        CHAINS,
        mass_matrix_estimation="diagonal",
        adaptation_info_fn=lambda _, info, __: info.num_integration_steps.max(),
    )
    start = jax.random.normal(start_key, (CHAINS, problem.dimension))
    optimizer = optax.adam(LEARNING_RATE, b1=0, b2=0.95)
    (states, tuned), warm = adaptation.run(warm_key, start, FIRST_STEP, optimizer, warm_up)
    transition = jax.jit(jax.vmap(blackjax.dhmc(whitened, **tuned).step))
    leapfrogs, kept = 1 + int(warm.sum()), []

    def first(length: int) -> Array:
        nonlocal states, leapfrogs
        while len(kept) < length:
            states, info = transition(jax.random.split(jax.random.fold_in(draw_key, len(kept)), CHAINS), states)
            leapfrogs += int(info.num_integration_steps.max())  # the chains move in lock step
            kept.append(np.asarray(states.position))
        return near.unwhiten(np.array(kept))

    length, finished = shortest(problem, first, MOST_DRAWS)
    return Outcome([(CHAINS, GRADIENT)] * leapfrogs, problem.draws(first(length)), finished, helped=True)
