"""Slides: moving one slow coordinate, while all the others shift and stretch with it.

In a hierarchical model a scale can change only as fast as the effects that it scales. A slide follows the flow
ẋ = shift + stretch ⊙ x for a random time t, and changes them together. The flow for −t undoes it, and its Jacobian is
exp(t Σ stretch), so the move is exact whatever the flow.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from steinray._method.linalg import tame
from steinray._models.base import Points
from steinray._types import Array

_MOST = 3
_SLOW = 0.4  # a pace
_SPAN = 2.2  # the sd of the logarithm of the acceptance ratio that makes a random walk fastest


@dataclass(frozen=True)
class Slides:
    shift: Array  # (k, d)
    stretch: Array  # (k, d)
    chances: Array  # (k,)

    def propose(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        chosen = rng.choice(len(self.chances), len(x), p=self.chances)
        time = rng.choice([-1, 1], (len(x), 1)) * rng.uniform(0.6, 1.4, (len(x), 1))
        growth = time * self.stretch[chosen]
        return x + exprel(growth) * (time * self.shift[chosen] + growth * x), growth.sum(1)


def fit(states: Points, paces: Array) -> Slides | None:
    """For each of the slowest coordinates, the flow along which the acceptance ratio varies least, by least squares."""
    mean, sd = states.x.mean(0), states.x.std(0)
    kept = tame(states.gradient * sd)
    z, gradient, d = (states.x[kept] - mean) / sd, states.gradient[kept] * sd, len(mean)
    # How fast the logarithm of that ratio falls, for a unit shift and a unit stretch of each coordinate.
    rates, flows, weights = np.c_[gradient, gradient * z - 1], [], []
    gram = rates.T @ rates / len(rates)
    if not (np.isfinite(gram).all() and (np.diag(gram) > 0).all()):
        return None
    gram += np.diag(np.diag(gram)) * 1e-6
    for k in np.argsort(paces)[:_MOST]:
        others, flow = np.delete(np.arange(2 * d), [k, d + k]), np.eye(2 * d)[k]
        flow[others] = np.linalg.solve(gram[np.ix_(others, others)], -gram[others, k])
        variance = flow @ gram @ flow
        if paces[k] < _SLOW and variance < gram[k, k] / 2:
            flows.append(flow * _SPAN / max(variance, 1) ** 0.5)
            weights.append(max(paces[k], 0.01) ** -2)
    if not flows:
        return None
    shift, stretch = np.split(np.array(flows), 2, axis=1)
    return Slides(shift * sd - stretch * mean, stretch, np.array(weights) / sum(weights))
