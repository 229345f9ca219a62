"""NumPyro's NUTS, with a dense mass matrix."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

from benchmarks.peers.problem import Problem
from benchmarks.peers.record import Outcome
from benchmarks.peers.samplers import chains

CHAINS, WARM_UP = 4, 1000


def run(problem: Problem, seed: int) -> Outcome:
    log_density = problem.traceable()

    @jax.jit
    def chain(key: Any, start: Any) -> tuple[Any, Any]:
        kernel = NUTS(potential_fn=lambda x: -log_density(x), dense_mass=True)

        def transition(state: Any, _: None) -> tuple[Any, tuple[Any, Any]]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        state = kernel.init(key, WARM_UP, start)
        x, steps = jax.lax.scan(transition, state, length=WARM_UP + chains.MOST_DRAWS)[1]
        return x[WARM_UP:], 1 + steps.cumsum()[WARM_UP:]

    starts = chains.starts(problem, np.random.default_rng(seed), CHAINS)
    x, spent = zip(*map(chain, jax.random.split(jax.random.key(seed), CHAINS), starts), strict=True)
    return chains.outcome(problem, np.stack(x, 1), np.stack(spent, 1))
