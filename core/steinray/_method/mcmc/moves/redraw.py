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

_GENERATIONS = 6  # trajectories from each known point. From the points alone it would learn their gaps as well


def learnt(density: Density, rng: np.random.Generator, known: Array, hmc: Hmc) -> Autoregressive:
    """From points in the posterior. They should hold more than its share of the tails, so that no chain stays there."""
    points, seen = density.points(known, Order.GRADIENT), [known]
    for _ in range(_GENERATIONS):
        points = hmc.step(density, rng, points)[0]
        seen.append(points.x)
    return autoregressive.fit(rng, np.concatenate(seen))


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
