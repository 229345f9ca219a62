"""nutpie with its low-rank mass matrix, set as in its Sampling Configuration Guide."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks.peers.problem import Problem
from benchmarks.peers.record import Outcome
from benchmarks.peers.samplers import chains
from steinray._types import Array

CHAINS, WARM_UP = 6, 500


def _chain(problem: Problem, with_gradient: Callable[[Array], Any], seed: int) -> tuple[Array, Array]:
    """One chain's draws, and the gradients spent up to each. Chains share nothing, so each can be counted alone."""
    spent = 0

    def counted(x: Array) -> tuple[float, Array]:
        nonlocal spent
        spent += 1
        value, gradient = with_gradient(x)
        return float(value), np.array(gradient)

    def keep(x: Array) -> dict[str, Array]:
        return {"x": np.append(x, spent)}

    d = problem.dimension
    model = from_pyfunc(
        d,
        lambda: counted,
        lambda *_: keep,
        [np.dtype(float)],
        [(d + 1,)],
        ["x"],
        make_initial_point_fn=lambda key: chains.starts(problem, np.random.default_rng(key), 1)[0],
    )
    trace = nutpie.sample(
        model,
        draws=chains.MOST_DRAWS,
        tune=WARM_UP,
        chains=1,
        seed=seed,
        progress_bar=False,
        low_rank_modified_mass_matrix=True,
        mass_matrix_eigval_cutoff=3,
        mass_matrix_gamma=1e-5,
    )
    kept = trace.posterior["x"].to_numpy()[0]
    return kept[:, :d], kept[:, d].astype(int)


def run(problem: Problem, seed: int) -> Outcome:
    with_gradient = jax.jit(jax.value_and_grad(problem.traceable()))
    x, spent = zip(*(_chain(problem, with_gradient, 1 + seed * CHAINS + i) for i in range(CHAINS)), strict=True)
    return chains.outcome(problem, np.stack(x, 1), np.stack(spent, 1))
