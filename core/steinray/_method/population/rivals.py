"""The population's other optima. The draws are of the best alone, so another that has mass must be told of."""

import numpy as np

from steinray._layout import Layout
from steinray._method.numerics.linalg import cholesky, covariance, dot, lower_inverse
from steinray._method.population.search import Found
from steinray._types import Array

MINOR = 0.01  # of the mass. Laplace's method is rough, but a lighter optimum changes no interval
_NOTABLE_GROWTH = 1.1  # of a sd: the limit of what counts as accurate


def _missed(found: Found, shared: Array, x: Array) -> Array:
    """The optima whose shared coordinates lie further out than those of any draw x."""
    if not len(shared):
        return np.empty(0, int)
    inverse = lower_inverse(cholesky(covariance(x[:, shared])))
    draws, optima = ((each[:, shared] - x[:, shared].mean(0)) @ inverse.T for each in (x, found.x))
    return np.flatnonzero(dot(optima, optima) > dot(draws, draws).max())


def missed_mass(found: Found, shared: Array, x: Array) -> float:
    return float(found.mass[_missed(found, shared, x)].sum())


def warnings_of(found: Found, shared: Array, x: Array, layout: Layout) -> list[str]:
    """For the heaviest optimum that the draws lack, if it would change a sd."""
    for k in sorted(_missed(found, shared, x), key=lambda k: -found.mass[k]):
        mass = found.mass[k]
        growth = np.sqrt(1 - mass + mass * (found.x[k] - x.mean(0))[shared] ** 2 / x[:, shared].var(0))
        if growth.max() > _NOTABLE_GROWTH or mass >= MINOR:
            point = ", ".join(f"{layout.labels[j]}={found.values[k, j]:.3g}" for j in shared[np.argsort(-growth)[:4]])
            return [
                f"Another optimum of the population, at {point}, holds about {mass:.2g} of the mass, and is not in "
                f"the draws. It would make the sd of {layout.labels[shared[growth.argmax()]]} about "
                f"{growth.max():.2g} times as large. Read the quantiles, or exclude it in the prior."
            ]
    return []
