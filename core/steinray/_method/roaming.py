"""Roaming: many Markov moves on a stand-in, and then one true U (the surrogate transitions of Liu, 2001).

The moves are reversible under the stand-in's Û, so accepting their end with chance exp(ΔÛ − ΔU) is exact however
wrong Û is. Where Û is close, each model call gives a nearly independent draw.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from steinray._method import diagnostics, mixtures, moves, stand_in
from steinray._method.linalg import outlying, spectral
from steinray._method.rounds import Rounds
from steinray._method.stand_in import Imitation, StandIn
from steinray._models.base import Order, Points, Target
from steinray._types import Array

_PILOTS = 128
_SHARD = 128
_WARY = 0.3
_OUTPOSTS, _FAR = 32, 0.25  # and their share of the jumps
_DIFFERENCE = 0.01
_MOST_STAGES = 12
_LEAST_ACCEPTANCE = 0.35
_MOST_STEPS = 100  # of leapfrog, for one proposal


@dataclass(frozen=True)
class Roam:
    stand_in: StandIn
    proposal: mixtures.Mixture
    whitening: moves.Whitening
    step: float
    sweeps: int
    extent: Array  # (2, d): the least and the greatest of the plausible nodes

    def outgrown(self, x: Array) -> Array:
        """The coordinates in which the draws x have gone well past what the stand-in was fitted to."""
        return np.maximum(self.extent[0] - x.min(0), x.max(0) - self.extent[1]) > x.std(0) / 2


def _wander(roam: Roam, x: Array, seed: int, target: Target) -> tuple[Array, Array]:
    """Jumps and trajectories in turn. The sequence begins and ends with a jump, so it is its own reverse."""
    density, rng = Imitation(roam.stand_in, target), np.random.default_rng(seed)
    start = density.points(x, Order.GRADIENT)
    points = moves.mixed(density, rng, start, roam.proposal)[0]
    for _ in range(roam.sweeps):
        points = moves.hamiltonian(density, rng, points, roam.whitening, roam.step, _WARY)[0]
        points = moves.mixed(density, rng, points, roam.proposal)[0]
    return points.x, points.energy - start.energy


def propose(rounds: Rounds, roam: Roam, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
    shards = np.array_split(x, max(1, math.ceil(len(x) / _SHARD)))
    ends, corrections = zip(
        *rounds.apply([partial(_wander, roam, s, int(rng.integers(2**63))) for s in shards]), strict=True
    )
    return np.concatenate(ends), np.concatenate(corrections)


def _outposts(density: Imitation, states: Array, whitening: moves.Whitening) -> tuple[Array, Array]:
    """States that lie far from the centre and from each other, and the stand-in's curvature at them."""
    d = states.shape[1]
    centres = outlying(states, min(_OUTPOSTS, 10**5 // d**2 + 1))
    steps = _DIFFERENCE * np.stack([whitening.factor.T, -whitening.factor.T])
    gradients = density.points((centres[:, None, None] + steps).reshape(-1, d), Order.GRADIENT).gradient
    ahead, behind = (gradients @ whitening.factor).reshape(-1, 2, d, d).swapaxes(0, 1)
    hessians = (ahead - behind) / (2 * _DIFFERENCE)
    repaired = np.array([spectral((hessian + hessian.T) / 2, np.abs) for hessian in hessians])
    return centres, whitening.inverse.T @ repaired @ whitening.inverse


def _tuned(density: Imitation, rng: np.random.Generator, x: Array, known: Array, proposal: mixtures.Mixture) -> Roam:
    """By pilot chains on the stand-in, which cost no model call. They go on for as long as they find new ground."""
    points = density.points(x[np.resize(rng.permutation(len(x)), max(_PILOTS, 2 * x.shape[1]))], Order.GRADIENT)
    extent = np.array([known.min(0), known.max(0)])
    roam = Roam(density.stand_in, proposal, moves.Whitening.of(points), 0.5, 1, extent)
    visited, spreads = [points], [x.std(0)]
    for stage in range(_MOST_STAGES):
        if stage:
            past = Points.concatenate(visited[-8:])
            whitening, states = moves.Whitening.of(past), np.concatenate([known, *(each.x for each in visited)])
            jumps = proposal.refitted(rng, past.x).with_gaussians(*_outposts(density, states, whitening), _FAR)
            roam = replace(roam, whitening=whitening, proposal=jumps)
        for _ in range(4):
            flown, chance = moves.hamiltonian(density, rng, points, roam.whitening, roam.step, _WARY)
            roam = replace(roam, step=moves.adapted(roam.step, chance))
            points = moves.mixed(density, rng, flown, roam.proposal)[0]
            visited.append(points)
        spreads.append(Points.concatenate(visited[-4:]).x.std(0))
        if stage >= 2 and (spreads[-1] < 1.1 * spreads[-4]).all():
            break
    memory = 1 - diagnostics.by_parameter(diagnostics.pace, np.array([each.x for each in visited[-5:]])).min()
    wanted = math.ceil(math.log(0.02) / math.log(np.clip(np.nan_to_num(memory), 0.02, 0.99)))
    return replace(roam, sweeps=min(wanted, _MOST_STEPS // (2 + moves.leapfrog_steps(roam.step))))


def fit(
    rounds: Rounds,
    rng: np.random.Generator,
    nodes: Points,
    x: Array,
    proposal: mixtures.Mixture,
    whitening: moves.Whitening,
    pace: float,
) -> Roam | None:
    """A stand-in through `nodes`, with moves tuned on it from the chains at x. None if it will not beat `pace`."""
    if len(nodes) < 3 * x.shape[1] + 10:
        return None
    roam: Roam | None = rounds.apply([partial(_fit, nodes, x, proposal, whitening, pace, int(rng.integers(2**63)))])[0]
    return roam


def _fit(
    nodes: Points,
    x: Array,
    proposal: mixtures.Mixture,
    whitening: moves.Whitening,
    pace: float,
    seed: int,
    target: Target,
) -> Roam | None:
    fitted = stand_in.fit(target, nodes, x, whitening)
    acceptance = math.exp(-fitted.error)  # roughly
    if not acceptance > np.clip(pace, _LEAST_ACCEPTANCE, 0.9):
        return None
    known = nodes.x[nodes.energy <= np.median(nodes.energy) + 5 + 2 * x.shape[1] ** 0.5]
    return _tuned(Imitation(fitted, target), np.random.default_rng(seed), x, known, proposal)
