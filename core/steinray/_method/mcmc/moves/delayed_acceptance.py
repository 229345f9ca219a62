"""Delayed acceptance: many Markov moves on an emulator, and then one true U (Liu, 2001, "surrogate transitions").

The moves are reversible under the emulator's Û, so accepting their end with probability exp(ΔÛ − ΔU) is exact however
wrong Û is. Where Û is close, each model call gives a nearly independent draw.
"""

import math
from functools import partial

import numpy as np

from steinray._diagnostics import convergence
from steinray._method.emulator import fit as emulators
from steinray._method.emulator.fit import EmulatedDensity, Emulator
from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.mcmc.moves.hmc import Hmc, leapfrog_steps
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.shared_round import SharedRound
from steinray._method.numerics.linalg import outlying, spectral
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.numerics.mixtures import Mixture
from steinray._models.base import Order, Points, Target
from steinray._records import record
from steinray._types import Array

_SHARD = 128  # chains in one worker's task. It is fixed, so that the draws do not depend on the number of workers
_SHORT_SHARE = 0.3  # of the trajectories on the emulator take short steps, which a thin tail needs
_SEEDS = 2**63
# Fewer nodes than this leave too few, after a linear trend, to estimate the emulator's error.
_NODES_PER_DIMENSION, _SPARE_NODES = 3, 10


@record("delayed_acceptance")
class DelayedAcceptance(MetropolisHastings):
    emulator: Emulator
    mixture: Mixture  # this and the next two set the moves on the emulator
    mass_matrix: MassMatrix
    step_size: float
    trajectories: int  # in one proposal
    extent: Array  # (2, d): the least and the greatest of the nodes that lie in the posterior

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> "DelayedAcceptance | None":
        """Fits an emulator through `training.history`, and tunes moves on it. That costs no model call."""
        if len(training.history) < _NODES_PER_DIMENSION * training.points.x.shape[1] + _SPARE_NODES:
            return None
        return density.apply([partial(_fit, training, int(rng.integers(_SEEDS)))])[0]

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        shards = np.array_split(x, max(1, math.ceil(len(x) / _SHARD)))
        jobs = [partial(self._run_on_emulator, shard, int(rng.integers(_SEEDS))) for shard in shards]
        ends, log_corrections = zip(*density.apply(jobs), strict=True)
        return np.concatenate(ends), np.concatenate(log_corrections)

    def _run_on_emulator(self, x: Array, seed: int, target: Target) -> tuple[Array, Array]:
        """Independence moves and trajectories in turn. The former begin and end it, so it is its own reverse."""
        density, rng = EmulatedDensity(self.emulator, target), np.random.default_rng(seed)
        independence, hmc = SharedRound(Independence(self.mixture)), Hmc(self.mass_matrix, self.step_size, _SHORT_SHARE)
        start = density.points(x, Order.GRADIENT)
        points = independence.step(density, rng, start)[0]
        for _ in range(self.trajectories):
            points = independence.step(density, rng, hmc.step(density, rng, points)[0])[0]
        return points.x, points.energy - start.energy

    def extrapolated(self, x: Array) -> Array:
        """The coordinates in which the draws x have gone over half a sd past what the emulator was fitted to."""
        return np.maximum(self.extent[0] - x.min(0), x.max(0) - self.extent[1]) > x.std(0) / 2


# An accepted proposal is about independent, so the move's ESJD is about its acceptance. Under the lower bound it is not
# worth its arithmetic. At the upper one it is worth having however fast the other moves seem, as it reaches the tails.
_NEEDED_ACCEPTANCE = (0.35, 0.9)
_TAIL_MARGIN = 5  # a node lies in the posterior if its U is within this, and 2√d, of the median: about three sds more


def _fit(training: Training, seed: int, target: Target) -> DelayedAcceptance | None:
    nodes, x = training.history, training.points.x
    emulator = emulators.fit(target, nodes, x, training.mass_matrix)
    acceptance = math.exp(-emulator.error)  # roughly
    if not acceptance > np.clip(training.esjd_to_beat, *_NEEDED_ACCEPTANCE):
        return None
    plausible = nodes.x[nodes.energy <= np.median(nodes.energy) + _TAIL_MARGIN + 2 * x.shape[1] ** 0.5]
    return _tuned(EmulatedDensity(emulator, target), np.random.default_rng(seed), x, plausible, training.mixture)


_PILOT_CHAINS = 128  # enough to estimate a sd to 6% from one transition
_FIRST_STEP_SIZE = 0.5  # cautious: the step grows to its limit within a stage, where it can
_STAGE = 4  # transitions of the pilot chains, between refits of their moves
_MOST_STAGES = 12  # bounds the time spent on a tail that keeps growing
# The pilot chains have stopped finding new ground when no sd has grown by this factor over this many stages.
_SETTLED_GROWTH, _SETTLED_STAGES = 1.1, 3
_TAIL_SHARE = 0.25  # of the mixture's weight goes to the furthest states, so that chains can both reach and leave them


def _tuned(
    density: EmulatedDensity, rng: np.random.Generator, x: Array, plausible: Array, mixture: Mixture
) -> DelayedAcceptance:
    """Tunes the moves by pilot chains on the emulator. They start at x, and run while they find new ground."""
    rows = np.resize(rng.permutation(len(x)), max(_PILOT_CHAINS, 2 * x.shape[1]))
    points = density.points(x[rows], Order.GRADIENT)
    mass_matrix, step_size, refitted = MassMatrix.of(points), _FIRST_STEP_SIZE, mixture
    visited, spreads = [points], [x.std(0)]
    for stage in range(_MOST_STAGES):
        if stage:
            recent = Points.concatenate(visited[-2 * _STAGE :])
            mass_matrix, states = MassMatrix.of(recent), np.concatenate([plausible, *(each.x for each in visited)])
            refitted = mixture.refitted(rng, recent.x)
            refitted = refitted.with_gaussians(*_tail_gaussians(density, states, mass_matrix), _TAIL_SHARE)
        for _ in range(_STAGE):
            hmc = Hmc(mass_matrix, step_size, _SHORT_SHARE)
            points, info = hmc.step(density, rng, points)
            step_size = hmc.adapted(info).step_size
            points = SharedRound(Independence(refitted)).step(density, rng, points)[0]
            visited.append(points)
        spreads.append(Points.concatenate(visited[-_STAGE:]).x.std(0))
        if len(spreads) > _SETTLED_STAGES and (spreads[-1] < _SETTLED_GROWTH * spreads[-1 - _SETTLED_STAGES]).all():
            break
    trajectories = _trajectories(np.array([each.x for each in visited[-1 - _STAGE :]]), step_size)
    extent = np.array([plausible.min(0), plausible.max(0)])
    return DelayedAcceptance(density.emulator, refitted, mass_matrix, step_size, trajectories, extent)


_FORGOTTEN = 0.02  # a correlation between a proposal and its start that costs only 4% of the effective draws
_STUCK = 0.99  # the highest correlation that is believed of one transition
_MOST_EVALUATIONS = 100  # of the emulator, for one proposal. It bounds a round's arithmetic


def _trajectories(pilot: Array, step_size: float) -> int:
    """How many it takes for the slowest coordinate to forget its start, from pilot states (transitions, chains, d)."""
    correlation = 1 - convergence.by_parameter(convergence.esjd, pilot).min()
    wanted = math.ceil(math.log(_FORGOTTEN) / math.log(np.clip(np.nan_to_num(correlation), _FORGOTTEN, _STUCK)))
    return min(wanted, _MOST_EVALUATIONS // (2 + leapfrog_steps(step_size)))


_MOST_TAIL_GAUSSIANS, _MOST_TAIL_NUMBERS = 32, 10**5  # each has d² numbers, which every proposal multiplies by
_DIFFERENCE = 0.01  # in sds. It is far above the emulator's rounding error, and far below its curvature's scale


def _tail_gaussians(density: Density, states: Array, mass_matrix: MassMatrix) -> tuple[Array, Array]:
    """States that lie far from the centre and from each other, and the curvature there, by central differences."""
    d = states.shape[1]
    centres = outlying(states, min(_MOST_TAIL_GAUSSIANS, _MOST_TAIL_NUMBERS // d**2 + 1))
    steps = _DIFFERENCE * np.stack([mass_matrix.factor.T, -mass_matrix.factor.T])
    gradients = density.points((centres[:, None, None] + steps).reshape(-1, d), Order.GRADIENT).gradient
    ahead, behind = mass_matrix.whiten_gradient(gradients).reshape(-1, 2, d, d).swapaxes(0, 1)
    hessians = (ahead - behind) / (2 * _DIFFERENCE)
    repaired = np.array([spectral((hessian + hessian.T) / 2, np.abs) for hessian in hessians])
    return centres, mass_matrix.inverse.T @ repaired @ mass_matrix.inverse
