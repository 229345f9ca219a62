"""The candidates for new model calls, with what an error of the emulator at each would do to the posterior.

Let p̂ be the emulator's posterior and p the true one, scaled to match it where they agree. Let f be a parameter in units
of its sd, about its mean; or (f² − 1)/2, whose mean is the relative error of the sd. Then that error is at most
∫ |p − p̂| |f|. The pool is an importance sample for such integrals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from steinray._method.emulation.regions import Region, lenient, power
from steinray._method.emulator.density import EmulatedDensity
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._types import Array


@dataclass(frozen=True)
class Pool:
    x: Array
    patch: Array
    energy: Array  # Û
    log_sampled: Array  # log of the pool's size times its density, on the scale on which p̂ is exp(−Û)
    influence: Array  # (n, quantities): |f|, with 1 in the first column
    tail: Array  # a number for the quantity in which it lies furthest out, and for the side
    gap: Array  # the distance to the nearest node
    expected_error: Array  # |p ÷ p̂ − 1|, going by the leave-one-out error at that node, and by the barrier

    @property
    def weight(self) -> Array:
        """Each candidate's share of p̂."""
        return np.exp(-self.energy - self.log_sampled)

    @property
    def expected_bound(self) -> float:
        """What a check is likely to find. It costs no call, and proves nothing."""
        return float(((self.weight * self.expected_error) @ self.influence).max())

    def take(self, rows: Array) -> "Pool":
        return Pool(*(array[rows] for array in vars(self).values()))


_CONSTANT = 1e-12  # a relative sd that rounding alone can give, as to a derived quantity that never changes
_HIGHEST_BARRIER = 300  # keeps its exponential finite. Even the lenient density is negligible past it


def pool_of(density: EmulatedDensity, regions: Sequence[Region], draws: Array) -> Pool:
    """From the regions' samples, and from any further `draws` of the whole posterior."""
    x = np.concatenate([draws, *(part for region in regions for part in (region.draws, region.tempered))])
    emulator, beta = density.emulator, power(x.shape[1])
    patch, energy, lowest = emulator.owners(x), density.energy(x), lenient(density).energy(x)
    per_draw = [np.log(len(each.draws)) - each.log_mass for each in regions]
    if len(draws):
        per_draw = np.logaddexp(per_draw, np.log(len(draws)) - logsumexp([each.log_mass for each in regions]))
    per_tempered = np.array([np.log(len(each.tempered)) - each.log_tempered_mass for each in regions])
    log_sampled = np.logaddexp(np.array(per_draw)[patch] - energy, per_tempered[patch] - beta * lowest)
    log_sampled += logsumexp(-energy - log_sampled)
    weight = softmax(-energy - log_sampled)

    quantities = np.nan_to_num(np.c_[x, density.target.to_user(x)], posinf=0, neginf=0)
    mean = weight @ quantities
    sd = np.sqrt(weight @ (quantities - mean) ** 2)
    least = _CONSTANT * abs(mean)
    varies = (sd > least) | (np.arange(len(sd)) < x.shape[1])  # x does, even if one candidate has all the weight
    f = ((quantities - mean) / np.maximum(sd, least))[:, varies]
    gap, expected = np.empty(len(x)), np.empty(len(x))
    for number, each in enumerate(emulator.patches):
        rows = patch == number
        gap[rows], nearest = each.distances(each.scales.whiten(x[rows]))
        expected[rows] = each.errors[nearest]
    influence = np.c_[np.ones(len(x)), abs(f), abs(f**2 - 1) / 2]
    expected += np.nan_to_num(energy - lowest).clip(0, _HIGHEST_BARRIER)
    furthest = np.c_[f, -f].argmax(1)
    pool = Pool(x, patch, energy, log_sampled, influence, furthest, gap, np.expm1(expected))
    return pool.take(np.flatnonzero(_callable(density, x, weight)))


def _callable(density: EmulatedDensity, x: Array, weight: Array) -> Array:
    """False where the prior all but forbids a value, unless the posterior itself lies near there."""
    if not density.description.has_prior:
        return np.ones(len(x), bool)
    mean = weight @ x
    limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(mean) + PLAUSIBLE_PRIOR_SDS * np.sqrt(weight @ (x - mean) ** 2))
    return (abs(x) <= limit).all(1)
