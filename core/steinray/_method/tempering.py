"""A start that needs no optimum and no gradient: sequential Monte Carlo from the prior (Del Moral and others, 2006).

The likelihood's power rises from 0 to 1. At each rise the points are reweighted, resampled and moved. They only start
the chains, so their own error does not reach the draws.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from steinray._method.evaluation.density import Altered, Density
from steinray._method.mcmc.moves.crank_nicolson import CrankNicolson
from steinray._method.mcmc.moves.independence import Independence, within_prior
from steinray._method.mcmc.moves.shared_round import SharedRound
from steinray._method.numerics import mixtures
from steinray._method.numerics.linalg import covariance, dot
from steinray._models.base import Order, Points
from steinray._records import record
from steinray._types import Array

_FEWEST_POINTS = 512  # so that a mode with a hundredth of the mass is likely to keep some of them
_KEPT = 0.5  # the effective share of the points that a rise of the power leaves
_MOVES = 3  # at each power. They part most of the copies that resampling makes
_MOST_STEPS = 300  # which narrow the prior by some 2¹⁰⁰ in volume


@record("tempering")
class Tempering:
    points: Points  # with their true U
    power: float = 0.0
    steps: int = 0

    @property
    def finished(self) -> bool:
        return (self.power == 1 and self.steps % _MOVES == 0) or self.steps >= _MOST_STEPS


def _with_power(points: Points, factor: float) -> Points:
    """The prior's part of U is ‖x‖²/2. The rest is multiplied."""
    prior = dot(points.x, points.x) / 2
    return replace(points, energy=np.nan_to_num(prior + factor * (points.energy - prior), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True)
class _Tempered(Altered):
    power: float

    def points(self, x: Array, order: Order) -> Points:
        return _with_power(self.density.points(x, Order.VALUE), self.power)


def begin(density: Density, rng: np.random.Generator, particles: int, finite: Points) -> Tempering:
    """Draws from the prior. `finite` stand in for them if the model is finite at too few."""
    d = density.description.dimension
    points = density.points(rng.standard_normal((max(particles, _FEWEST_POINTS), d)), Order.VALUE)
    return Tempering(points if np.isfinite(points.energy).sum() > 2 * d else Points.concatenate([points, finite]))


def _risen(rng: np.random.Generator, tempering: Tempering) -> Tempering:
    count, points = len(tempering.points), tempering.points.take(np.isfinite(tempering.points.energy))
    misfit, rest = points.energy - dot(points.x, points.x) / 2, 1 - tempering.power

    def surplus(log_rise: float) -> float:
        return float(1 / (softmax(-np.exp(log_rise) * misfit) ** 2).sum() - _KEPT * len(points))

    whole = surplus(np.log(rest)) >= 0
    rise = rest if whole else np.exp(brentq(surplus, np.log(np.finfo(float).tiny), np.log(rest)))
    rows = np.searchsorted(np.cumsum(softmax(-rise * misfit)), (rng.random() + np.arange(count)) / count)
    return replace(
        tempering, points=points.take(rows.clip(max=len(points) - 1)), power=1.0 if whole else tempering.power + rise
    )


def step(density: Density, rng: np.random.Generator, tempering: Tempering) -> Tempering:
    """One round of moves, after a rise of the power if one is due."""
    if tempering.steps % _MOVES == 0:
        tempering = _risen(rng, tempering)
    x, power = tempering.points.x, tempering.power
    mixture = mixtures.defensive(x.mean(0), covariance(x), x[:0], np.empty(0))
    mixture = replace(
        mixture, components=mixture.for_mode(rng, mixture.mean, mixture.inverse.T @ mixture.inverse, x, 1)
    )
    mixture = within_prior(mixture, x, x.std(0))
    moves = SharedRound(Independence(mixture), [CrankNicolson(mixture, 0)], 0.5, Order.VALUE)
    points, info = moves.step(_Tempered(density, power), rng, _with_power(tempering.points, power))
    moved = tempering.points.accept(info.accepted, _with_power(points, 1 / power))
    return replace(tempering, points=moved, steps=tempering.steps + 1)
