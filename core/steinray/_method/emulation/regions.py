"""Where the emulator's posterior lies, patch by patch, and where it might lie if the emulator is wrong.

Each patch is sampled twice: from exp(−Û), and from the tempered exp(−βÛ). The latter reaches far into the tails, and
past where the model is thought to fail. Design points and check points are both chosen from these samples.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from steinray._method.emulator.density import LOW_BARRIER, EmulatedDensity
from steinray._method.mcmc.moves import pilot
from steinray._method.numerics import mixtures
from steinray._method.numerics.linalg import covariance
from steinray._method.optima import Optima
from steinray._records import record
from steinray._types import Array

_OVERSTEP = 0.25  # sds past a wall. Nodes gather there, so that is enough to find it misplaced
_SAMPLES = 1024  # of a Laplace approximation


@record("region")
class Region:
    draws: Array
    tempered: Array
    log_mass: float = 0.0  # the logarithms of the integrals of exp(−Û) and of exp(−βÛ) over the patch
    log_tempered_mass: float = 0.0


_LEAST_POWER = 0.3  # it makes a normal's sd 1.8 times as large, so a few dozen points reach 4 sds
_OVERLAP = 0.2  # of the tempered normal's draws are as good as the normal's own, by importance weights


def lenient(density: EmulatedDensity) -> EmulatedDensity:
    """Where the posterior may lie, if the emulator's walls and its barrier have cut some of it off."""
    return replace(density, overstep=_OVERSTEP, barrier=LOW_BARRIER)


def power(d: int) -> float:
    """β. In high dimension, a low one would put every tempered draw where the posterior has no mass at all."""
    return max(_LEAST_POWER, 1 - (1 - _OVERLAP ** (2 / d)) ** 0.5)


_NEGLIGIBLE = 0.002  # of a variance. Laplace's method can miss a mass several times over, and 0.1 would matter


def around(rng: np.random.Generator, optima: Optima) -> tuple[Region, ...]:
    """From Laplace's method: a region for each group of optima that could be drawn, and change a mean or sd."""
    variances, heaviest = np.einsum("kii->ki", np.linalg.inv(optima.hessians)), optima.mass.argmax()
    spread = ((optima.x - optima.x[heaviest]) ** 2 + variances) / variances[heaviest]
    groups = optima.groups(np.flatnonzero(optima.may_be_drawn & (optima.mass * spread.max(1) >= _NEGLIGIBLE)))
    return tuple(_of_optima(rng, optima, np.array(group)) for group in groups)


def of_particles(x: Array) -> tuple[Region, ...]:
    """A region on the user's own particles, or none if too few are distinct to show its shape."""
    x, d = np.unique(x[np.isfinite(x).all(1)], axis=0), x.shape[1]
    if len(x) < 4 * (d + 1) or not x.std(0).all():
        return ()
    return (Region(x, x.mean(0) + (x - x.mean(0)) / np.sqrt(power(d))),)


def _of_optima(rng: np.random.Generator, optima: Optima, rows: Array) -> Region:
    mass = optima.mass[rows]
    own = Optima(optima.x[rows], optima.values[rows], optima.hessians[rows], mass / mass.sum())
    tempered = replace(own, hessians=power(optima.x.shape[1]) * own.hessians)
    return Region(own.draw(rng, _SAMPLES), tempered.draw(rng, _SAMPLES), float(np.log(mass.sum())))


_IMPORTANCE_DRAWS = 2000  # they give a mass to a few per cent


def log_weights(density: EmulatedDensity, rng: np.random.Generator, mixture: mixtures.Mixture, count: int) -> Array:
    """The logarithms of `count` importance weights, whose mean is the density's integral."""
    x = mixture.draw(rng, count)
    return -density.power * density.energy(x) - mixture.log_density(x)


def walled_mass(density: EmulatedDensity, rng: np.random.Generator, mixture: mixtures.Mixture) -> float:
    """The share of the posterior that lies where the model is thought to fail, by the emulator's extrapolation."""
    x = mixture.draw(rng, _IMPORTANCE_DRAWS)
    weights = softmax(-replace(density, overstep=np.inf).energy(x) - mixture.log_density(x))
    return float(weights[~np.isfinite(density.energy(x))].sum())


def _sampled(density: EmulatedDensity, rng: np.random.Generator, start: Array) -> tuple[Array, float] | None:
    start = start[rng.permutation(len(start))[: 4 * pilot.PILOT_CHAINS]]
    energy = density.energy(start)
    if np.isfinite(energy).sum() <= start.shape[1] + 1:
        return None
    start = start[np.isfinite(energy)]
    mixture = mixtures.defensive(start.mean(0), covariance(start), start[:0], np.empty(0)).refitted(rng, start)
    sweep, states = pilot.tune(density, rng, start, start, mixture)
    return states.x, float(
        logsumexp(log_weights(density, rng, sweep.mixture, _IMPORTANCE_DRAWS)) - np.log(_IMPORTANCE_DRAWS)
    )


def explored(density: EmulatedDensity, rng: np.random.Generator, patch: int, earlier: Region) -> Region | None:
    """The region under a new emulator, by chains that start from its `earlier` samples. None if it has gone."""
    own = replace(density, patch=patch)
    plain = _sampled(own, rng, earlier.draws)
    tempered = _sampled(replace(lenient(own), power=power(earlier.draws.shape[1])), rng, earlier.tempered)
    return Region(plain[0], tempered[0], plain[1], tempered[1]) if plain and tempered else None
