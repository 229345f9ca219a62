"""A distribution that a network learns from points, one coordinate at a time (Uria, Murray and Larochelle, 2013).

Given the coordinates before it, each is a mixture of logistic distributions. So it can follow a ridge that bends,
narrows or forks in a few coordinates, where a mixture over all of them at once would need countless components.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from steinray._method.numerics import network
from steinray._method.numerics.linalg import cholesky, covariance, lower_inverse
from steinray._method.numerics.network import Batch, Network
from steinray._records import record
from steinray._types import Array

_COMPONENTS = 4
_LOG_SCALES = (-7, 3)  # their range, in whitened units
_WIDE_SHARE, _WIDE_SCALE = 0.08, 3  # of each conditional is so much wider than was learnt, for what the points missed
_UNDERFLOW = 1e-30  # a density. Float32 holds little less


class _Conditionals(NamedTuple):
    """One mixture for each of n points. The fields are (n, components)."""

    weights: Array
    centres: Array
    scales: Array

    @classmethod
    def of(cls, outputs: Array) -> "_Conditionals":
        logits, centres, log_scales = np.split(outputs, 3, 1)
        weights = np.exp(logits - logits.max(1, keepdims=True))
        return cls(weights / weights.sum(1, keepdims=True), centres, np.exp(log_scales.clip(*_LOG_SCALES)))

    def defensive(self) -> "_Conditionals":
        weights = np.hstack([(1 - _WIDE_SHARE) * self.weights, _WIDE_SHARE * self.weights])
        return _Conditionals(weights, np.tile(self.centres, 2), np.hstack([self.scales, _WIDE_SCALE * self.scales]))

    def draw(self, rng: np.random.Generator) -> Array:
        n = len(self.weights)
        chosen = np.arange(n), (self.weights.cumsum(1)[:, :-1] < rng.random((n, 1))).sum(1)
        return np.asarray(self.centres[chosen] + self.scales[chosen] * rng.logistic(size=n))

    def terms(self, t: Array) -> Array:
        """Each component's weight times its density."""
        fall = np.exp(-abs(t[:, None] - self.centres) / self.scales)
        return np.asarray(self.weights * fall / (1 + fall) ** 2 / self.scales)


def _inputs(z: Array, coordinates: Array) -> Array:
    """Each point's coordinates before its own one of `coordinates`, and which that is."""
    d = z.shape[1]
    return np.hstack([z * (np.arange(d) < coordinates[:, None]), 2 * np.eye(d, dtype=z.dtype)[coordinates]])


@record("autoregressive")
class Autoregressive:
    """The distribution of x = mean + factor z."""

    mean: Array
    factor: Array  # lower triangular, so that z has the order of x
    network: Network

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """With the log density at each."""
        z = np.zeros((count, len(self.mean)))
        log_density = self._along(z, rng)
        return self.mean + z @ self.factor.T, log_density

    def log_density(self, x: Array) -> Array:
        return self._along((x - self.mean) @ lower_inverse(self.factor).T, None)

    def _along(self, z: Array, rng: np.random.Generator | None) -> Array:
        """The log density. With `rng`, it first draws each coordinate of z, in place."""
        total = np.full(len(z), -np.log(np.diag(self.factor)).sum())
        for i in range(z.shape[1]):
            conditionals = _Conditionals.of(self.network.forward(_inputs(z, np.full(len(z), i)))[0]).defensive()
            if rng:
                z[:, i] = conditionals.draw(rng)
            total += np.log(conditionals.terms(z[:, i]).sum(1))
        return total


def _by_outputs(t: Array, outputs: Array) -> Array:
    """The gradient of −log density at t."""
    mixture = _Conditionals.of(outputs)
    shares, u = mixture.terms(t) + _UNDERFLOW, (t[:, None] - mixture.centres) / mixture.scales
    shares, pull = shares / shares.sum(1, keepdims=True), np.tanh(u / 2)
    return np.hstack([mixture.weights - shares, -shares * pull / mixture.scales, shares * (1 - pull * u)])


# About two seconds. Longer training fits the bulk better, and the tails no better.
_DEPTH, _STEPS, _BATCH = 3, 4000, 256


def fit(rng: np.random.Generator, x: Array) -> Autoregressive:
    """By maximum likelihood."""
    (n, d), mean, factor = x.shape, x.mean(0), cholesky(covariance(x))
    z = ((x - mean) @ lower_inverse(factor).T).astype(np.float32)

    def batch() -> Batch:
        rows, coordinates = rng.integers(n, size=_BATCH), rng.integers(d, size=_BATCH)
        return _inputs(z[rows], coordinates), partial(_by_outputs, z[rows, coordinates])

    sizes = [2 * d, *[network.WIDTH] * _DEPTH, 3 * _COMPONENTS]
    return Autoregressive(mean, factor, network.trained(rng, sizes, batch, _STEPS))
