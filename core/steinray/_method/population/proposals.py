"""Independent proposals for each group's block, given the shared coordinates, and importance sampling with them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, log_softmax, logsumexp

from steinray._method.numerics.linalg import dot
from steinray._method.population.blocks import Blocks
from steinray._method.population.laplace import Anchors, Normal, Precisions, given_shared
from steinray._types import Array

WIDENINGS = (1, 1, 1.7, 3)  # which reach the long tail of a rate that the data bound on one side only
_FREEDOM = 7  # of Student's t: heavy enough for a skewed block, and most proposals for a normal one are still taken
_FROM_PRIOR = 0.05  # which keeps every importance weight bounded, as the likelihood is
_EVEN = 0.2  # of the mass is spread evenly over a group's modes, since Laplace's weights are rough


@dataclass(frozen=True)
class BlockProposal:
    """For n points: a mixture of the prior, and a t distribution about each anchor's normal approximation."""

    normals: tuple[Normal, ...]
    log_shares: Array  # (anchors + 1, n, G), with the prior last

    @classmethod
    def given(cls, blocks: Blocks, x: Array, anchors: Anchors) -> "BlockProposal":
        normals = tuple(_usable(given_shared(blocks, x, anchors.take([i])).normal()) for i in range(len(anchors)))
        energy = np.nan_to_num([each.energy for each in normals], posinf=1e300)
        shares = (1 - _EVEN) * np.exp(log_softmax(-energy, 0)) + _EVEN / len(normals)
        return cls(normals, np.log(np.r_[(1 - _FROM_PRIOR) * shares, np.full_like(shares[:1], _FROM_PRIOR)]))

    def draw(self, rng: np.random.Generator, widening: float = 1, *, from_prior: bool = True) -> Array:
        noise = widening * rng.standard_normal(self.normals[0].mean.shape)
        heavy = noise / np.sqrt(rng.chisquare(_FREEDOM, (*noise.shape[:2], 1)) / _FREEDOM)
        options = np.array([*(each.mean + each.precisions.colour(heavy) for each in self.normals), noise])
        chosen = (self.log_shares + rng.gumbel(size=self.log_shares.shape))[: None if from_prior else -1].argmax(0)
        return np.take_along_axis(options, chosen[None, :, :, None], 0)[0]

    def log_density(self, z: Array, widening: float = 1) -> Array:
        """Without the factor (2π)^(−k/2), which U leaves out of the prior as well."""
        k, terms = z.shape[2], []
        constant = gammaln((_FREEDOM + k) / 2) - gammaln(_FREEDOM / 2) - k / 2 * np.log(_FREEDOM / 2)
        for each in self.normals:
            apart = each.precisions.whiten(z - each.mean) / widening
            terms.append(
                constant + each.precisions.log_root - (_FREEDOM + k) / 2 * np.log1p(dot(apart, apart) / _FREEDOM)
            )
        found = np.logaddexp.reduce(self.log_shares + np.array([*terms, -dot(z, z) / widening**2 / 2]), 0)
        return np.asarray(found - k * np.log(widening))

    def widened_log_density(self, z: Array) -> Array:
        """Of an even mixture of the `WIDENINGS`."""
        return np.asarray(logsumexp([self.log_density(z, each) for each in WIDENINGS], 0) - np.log(len(WIDENINGS)))


def _usable(normal: Normal) -> Normal:
    """The prior stands in wherever the approximation is not finite."""
    good = np.isfinite(normal.energy)
    lower = np.where(good[..., None, None], normal.precisions.lower, np.eye(normal.mean.shape[2]))
    return Normal(np.where(good[..., None], normal.mean, 0), Precisions(lower), normal.energy)
