"""The optima that the draws lack: all the population's but the best, and a group's that are too light to be drawn."""

import numpy as np

from steinray._diagnostics.criteria import Window
from steinray._diagnostics.verdict import RELIABLE_DRAWS
from steinray._errors import listing
from steinray._layout import Layout
from steinray._method.numerics.linalg import cholesky, covariance, dot, lower_inverse
from steinray._method.population.search import Found
from steinray._models.groups import Grouping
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


def _of_population(found: Found, shared: Array, x: Array, layout: Layout) -> list[str]:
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


def _of_groups(found: Found, own: Array, values: Array, layout: Layout) -> list[str]:
    mass, spread = found.mode_mass[:, :, None], np.ptp(np.quantile(values[:, own], [0.16, 0.84], axis=0), axis=0) / 2
    growth = np.sqrt(1 - mass + mass * ((found.modes.own - np.median(values[:, own], 0)) / spread) ** 2)
    rare = (mass * len(values) < RELIABLE_DRAWS) & (growth > _NOTABLE_GROWTH)
    if not (names := [layout.labels[j] for j in own[rare.any(0)]]):
        return []
    return [
        f"Another optimum of {listing(names)} holds too little mass to be drawn reliably, yet it makes a sd up to "
        f"{growth[rare].max():.2g} times as large. Read the quantiles, or exclude it in the prior."
    ]


def warnings_of(found: Found, grouping: Grouping, window: Window, layout: Layout) -> list[str]:
    x, values = np.concatenate(window.x), np.concatenate(window.values)
    return _of_groups(found, grouping.columns[0], values, layout) + _of_population(
        found, grouping.shared(layout.size), x, layout
    )
