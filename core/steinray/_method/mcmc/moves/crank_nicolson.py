"""Preconditioned Crank-Nicolson on a mixture (Cotter, Roberts, Stuart and White, 2013). It needs no gradient.

A chain is written as one component's centre, plus its spread times standard noise. The move keeps most of that noise.
If it also keeps the component, it is a short local step in that component's own shape. If it draws a new one, it is the
affine map from one mode to the like place in another. Both are reversible under the mixture q, so the Hastings
correction is an independence proposal's.
"""

from typing import Self

import numpy as np
from scipy.special import softmax

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mixtures import Mixture
from steinray._records import record
from steinray._types import Array

_SHORTEST = 0.4  # times 1/√d: a sixth of a random walk's best step, for where the mixture is far too wide
_JUMP_SHARE = 0.5  # of the proposals, where there are several modes


def _chosen(rng: np.random.Generator, chances: Array) -> Array:
    """A row of each column, in proportion to its entries."""
    totals = np.cumsum(chances, 0)
    return np.asarray((totals < rng.random(chances.shape[1]) * totals[-1]).sum(0))


@record("crank_nicolson")
class CrankNicolson(MetropolisHastings):
    mixture: Mixture
    jump_share: float

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self:
        return cls(training.mixture, _JUMP_SHARE * bool(training.modes))

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        (n, d), mixture, parts = x.shape, self.mixture, self.mixture.components
        z = (x - mixture.mean) @ mixture.inverse.T
        own = _chosen(rng, softmax(parts.log_terms(z), 0))
        noise, nu = (parts.roots[own] @ (z - parts.centres[own])[:, :, None])[:, :, 0], parts.freedom[own]
        # A Student-t is a normal with a random size. That is drawn given the noise, and kept.
        size = np.where(nu > 0, np.sqrt((nu + dot(noise, noise)) / rng.chisquare(nu + d)), 1)[:, None]
        step = (_SHORTEST / np.sqrt(d)) ** rng.random((n, 1))
        noise = np.sqrt(1 - step**2) * noise + step * size * rng.standard_normal((n, d))
        alike = _chosen(rng, parts.weights[:, None] * (parts.freedom[:, None] == nu))
        new = np.where(rng.random(n) < self.jump_share, alike, own)
        trial = (
            mixture.mean + (parts.centres[new] + (parts.spreads[new] @ noise[:, :, None])[:, :, 0]) @ mixture.factor.T
        )
        log_correction = mixture.log_density(x) - mixture.log_density(trial)
        trial[~(mixture.allows(x) & mixture.allows(trial))] = np.nan
        return trial, log_correction
