"""For each noise model, the probability that an observation lies at or beyond a limit.

`side` is −1 for at or below it, and 1 for at or above. Far from the data a tail underflows, and yet the search needs
its logarithm and its gradient there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np
from scipy.special import betainc, betaincc, erfcx, log_ndtr, pdtr, pdtrc, stdtr

from steinray._models.likelihood.noise import Laplace, LogNormal, NegativeBinomial, Noise, Normal, Poisson, StudentT
from steinray._types import Array

_UNDERFLOW = 1e-280  # a smaller tail is found from the density at its start, and from how fast that falls


@dataclass(frozen=True)
class Tail:
    """−log probability, with its gradients in F, and in the logarithm of each argument that has a closed form."""

    energy: Array
    by_mean: Array
    by_argument: Mapping[str, Array] = field(default_factory=dict)


@singledispatch
def tail(noise: Noise, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    raise NotImplementedError


def normal_hazard(inside: Array) -> Array:
    """φ / Φ, of how many sds the prediction lies on the observed side of the limit."""
    return np.sqrt(2 / np.pi) / erfcx(-inside / np.sqrt(2))


@tail.register
def _normal(noise: Normal, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    sd = noise._sd(mean, given)
    inside = side * (mean - limit) / sd
    hazard, growing = normal_hazard(inside), given["proportional"] * mean / sd
    by_sd = hazard * inside
    return Tail(
        -log_ndtr(inside),
        (by_sd * growing * given["proportional"] - side * hazard) / sd,
        {"sd": by_sd * (given["sd"] / sd) ** 2, "proportional": by_sd * growing**2},
    )


@tail.register
def _lognormal(noise: LogNormal, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    inside = side * np.log(mean / limit) / given["sd"]
    hazard = normal_hazard(inside)
    return Tail(-log_ndtr(inside), -side * hazard / (given["sd"] * mean), {"sd": hazard * inside})


@tail.register
def _laplace(noise: Laplace, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    inside = side * (mean - limit) / given["scale"]
    beyond = np.exp(-abs(inside)) / 2
    hazard = np.where(inside < 0, 1, beyond / (1 - beyond))
    energy = np.where(inside < 0, np.log(2) - inside, -np.log1p(-beyond))
    return Tail(energy, -side * hazard / given["scale"], {"scale": hazard * inside})


@tail.register
def _student_t(noise: StudentT, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    sd, df = given["sd"], given["df"]
    inside, at_limit = side * (mean - limit) / sd, noise._energy(limit, mean, given) - np.log(sd)
    share = stdtr(df, inside)
    energy = np.where(share < _UNDERFLOW, at_limit - np.log(abs(1 / inside + inside / df)), -np.log(share))
    hazard = np.exp(energy - at_limit)
    return Tail(energy, -side * hazard / sd, {"sd": hazard * inside})


def _counts(
    noise: Noise,
    limit: Array,
    side: Array,
    mean: Array,
    given: Mapping[str, Array],
    shares: Callable[[Array], tuple[Array, Array]],
) -> Tail:
    """`shares(k)` are P(y ≤ k) and P(y > k). The first falls with F at the rate P(k) (1 + dispersion k) / inflation."""
    dispersion, certain = given.get("dispersion", 0), (side > 0) & (limit == 0)
    k = np.maximum(0, limit - (side > 0))  # the cut lies between k and k + 1
    share, at_cut = np.where(side < 0, *shares(k)), noise._energy(k, mean, given)
    rate = (1 + dispersion * k) / (1 + dispersion * mean)
    onward = (mean * rate / (k + 1)) ** side  # about the ratio of each probability in the tail to the one before
    far = noise._energy(limit, mean, given) + np.log1p(-onward)
    energy = np.where(certain, 0, np.where(share < _UNDERFLOW, far, -np.log(share)))
    return Tail(np.where(mean >= 0, energy, np.nan), np.where(certain, 0, -side * rate * np.exp(energy - at_cut)))


@tail.register
def _poisson(noise: Poisson, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
    return _counts(noise, limit, side, mean, given, lambda k: (pdtr(k, mean), pdtrc(k, mean)))


@tail.register
def _negative_binomial(
    noise: NegativeBinomial, limit: Array, side: Array, mean: Array, given: Mapping[str, Array]
) -> Tail:
    size, odds = 1 / given["dispersion"], given["dispersion"] * mean

    def shares(k: Array) -> tuple[Array, Array]:
        """From the smaller of the two odds' probabilities, since the other may round to 1."""
        small = odds < 1
        arguments = np.where(small, k + 1, size), np.where(small, size, k + 1), np.minimum(odds, 1) / (1 + odds)
        first, second = betainc(*arguments), betaincc(*arguments)
        return np.where(small, second, first), np.where(small, first, second)

    return _counts(noise, limit, side, mean, given, shares)
