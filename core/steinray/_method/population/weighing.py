"""The evidence of the ground that one run's chains cover, which weighs a population's optima against each other.

Importance sampling alone falls short, and gives no sign of it, where a group's block is far from normal. A bridge to
the chains' own draws has bounded terms, so its error can be trusted.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from steinray._diagnostics.evidence import LogEvidence, by_bridge
from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.population import check, sampling
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Cell
from steinray._method.population.ground import Ground, outside
from steinray._method.population.moves import Sampler, Tuning
from steinray._method.population.state import PopulationRun
from steinray._models.base import Order, Points, Target
from steinray._types import Array

_DRAWS = 256


def _of_emulator(
    cells: tuple[Cell, ...], tuning: Tuning, draws: Array, taken: list[Ground], seed: int, target: Target
) -> LogEvidence:
    sampler, rng = Sampler(Blocks(target), cells, tuning), np.random.default_rng(seed)
    x, draws = check.shared_proposals(sampler, rng), rng.permutation(draws[outside(taken, draws)])[:_DRAWS]
    if not len(draws):
        return LogEvidence(0.0, np.inf)
    at_proposals = np.where(outside(taken, x), check.log_weights(sampler, rng, x), -np.inf)
    return by_bridge(at_proposals, check.log_weights(sampler, rng, draws, are_draws=True))


def weighed(
    density: ShardedDensity, rng: np.random.Generator, run: PopulationRun, taken: list[Ground]
) -> PopulationRun:
    """Outside the ground that other runs have `taken`.

    The emulator's evidence is corrected by the calls of its last trial, or if the draws are exact, by fresh ones.
    """
    assert run.chains
    assert run.points
    assert run.tuning
    if exact := run.chains.exact:
        count = math.ceil(_DRAWS / len(run.points))
        draws = Points.concatenate(sampling.drawn(density, rng, run, count, run.chains.spacing))
        x, true = draws.x, density.points(draws.x, Order.VALUE)
        ratio = by_bridge(draws.energy - true.energy, run.points.energy - exact.energy)
    else:
        x, outcome = np.concatenate(run.window.x), run.trials[-1][1]
        ratio = LogEvidence(outcome.log_ratio, outcome.log_ratio_error)
    emulated = density.apply([partial(_of_emulator, run.cells, run.tuning, x, taken, int(rng.integers(SEEDS)))])[0]
    return replace(run, log_evidence=(emulated.value + ratio.value, math.hypot(emulated.error, ratio.error)))
