"""Independence moves from a learnt distribution, for a density that is cheap to evaluate.

A posterior with wide priors has thin arms, where a rate has run off or two have traded places. Trajectories take
dozens of sweeps to find the way in or out, and a mixture's proposals hardly ever land there. These do.
"""

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.hmc import Hmc
from steinray._method.numerics import autoregressive
from steinray._method.numerics.autoregressive import Autoregressive
from steinray._models.base import Order, Points
from steinray._types import Array

_GENERATIONS = 5  # trajectories from each point. From the points alone it would learn their gaps as well
_TRIALS, _STICKIEST = 50_000, 1500
_AT_A_TIME = 1024  # points. It bounds the memory of their predictions


def learnt(density: Density, rng: np.random.Generator, known: Array, hmc: Hmc) -> Autoregressive:
    """From points in the posterior, which should hold more than its share of the tails.

    A chain stays wherever the density is far above the proposal's. So a first proposal is used to find such places, and
    the second learns them too, as in incremental mixture importance sampling (Raftery and Bao, 2010).
    """
    seen = _with_descendants(density, rng, known, hmc)
    first = autoregressive.fit(rng, seen)
    x = np.r_[seen, first.draw(rng, _TRIALS)[0]]
    parts = np.array_split(x, len(x) // _AT_A_TIME)
    shortage = np.concatenate([-density.points(each, Order.VALUE).energy - first.log_density(each) for each in parts])
    stickiest = x[np.argsort(-shortage, kind="stable")[:_STICKIEST]]
    return autoregressive.fit(rng, np.r_[seen, _with_descendants(density, rng, stickiest, hmc)])


def _with_descendants(density: Density, rng: np.random.Generator, x: Array, hmc: Hmc) -> Array:
    points, seen = density.points(x, Order.GRADIENT), [x]
    for _ in range(_GENERATIONS):
        points = hmc.step(density, rng, points)[0]
        seen.append(points.x)
    return np.concatenate(seen)


_BATCHES, _AT_ONCE = 4, 8  # proposals for each chain. They do not depend on its state, so several share an evaluation


def redrawn(density: Density, rng: np.random.Generator, points: Points, proposal: Autoregressive) -> Points:
    """After many Metropolis-Hastings steps. The chains hold their gradients, before and after."""
    (n, d), x = points.x.shape, points.x
    log_weights = -points.energy - proposal.log_density(x)
    for _ in range(_BATCHES):
        trials, log_q = proposal.draw(rng, _AT_ONCE * n)
        of_trials = -density.points(trials, Order.VALUE).energy - log_q
        for trial, log_weight in zip(trials.reshape(-1, n, d), of_trials.reshape(-1, n), strict=True):
            accepted = np.log(rng.random(n)) < log_weight - log_weights
            x, log_weights = np.where(accepted[:, None], trial, x), np.where(accepted, log_weight, log_weights)
    return points.accept((x != points.x).any(1), density.points(x, Order.GRADIENT))
