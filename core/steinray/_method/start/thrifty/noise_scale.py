"""A bare density's noise scale: a coordinate s in which U = a s + exp(c s) q, with the misfit q a function of the rest.

Far from the optimum such a U is not convex, and Newton's method gains only a fixed factor in the misfit at each step.
But with s held, q is often about quadratic, and the best s for any q has a closed form. This is variable projection
(Golub and Pereyra, 1973). One Hessian shows the form, since a change in s multiplies the rest of the gradient.
"""

import numpy as np

from steinray._method.numerics.linalg import ScaledEigen, cholesky, lower_inverse
from steinray._records import record
from steinray._types import Array


@record("noise_scale")
class NoiseScale:
    coordinate: int
    rate: float  # c
    steps: Array  # (3, d): each has the whole Newton step in the rest, and a step of its own in s
    axes: Array  # (d, d): each row is a sd. That of s is at its best value, and the others are at the present one

    def axes_after(self, step: Array) -> Array:
        axes: Array = self.axes * np.exp(-self.rate * step[self.coordinate] / 2)
        axes[self.coordinate] = self.axes[self.coordinate]
        return axes

    def between(self, start: Array, end: Array, shares: Array) -> Array:
        """s on the way from one point to another, as the noise's sd changes evenly. So does a residual."""
        first, last = -self.rate / 2 * np.array([start, end])[:, self.coordinate]
        return np.asarray(np.logaddexp(first + np.log1p(-shares), last + np.log(shares)) / (-self.rate / 2))

    def again(self, gradient: Array, hessian: Array) -> "NoiseScale | None":
        """At another point, where the Hessian's terms between s and the rest have not been measured."""
        return _planned(self.coordinate, self.rate, gradient, hessian)


_PARALLEL = 0.99  # a squared cosine, of the rest of the gradient and its change along s
_FEWEST = 3  # coordinates. With two, the rest of the gradient is one number, and parallel to anything


def find(gradient: Array, hessian: Array, secants: Array, differences: Array) -> NoiseScale | None:
    """The Hessian's mixed terms are one-sided, over `differences`. So they follow the `secants` over the same."""
    if len(gradient) < _FEWEST:
        return None
    units = (1 - np.eye(len(gradient))) / np.sqrt(abs(np.diag(hessian)))  # row j leaves out coordinate j
    slopes, changes = units * secants, units * hessian
    shared, own = (slopes * changes).sum(1), (slopes**2).sum(1)
    alignment = np.nan_to_num(shared**2 / own / (changes**2).sum(1))
    rates = np.log1p(shared / own * differences) / differences
    likeliest = (int(j) for j in np.argsort(-alignment) if alignment[j] > _PARALLEL and np.isfinite(rates[j]))
    return next(filter(None, (_planned(j, rates[j], gradient, hessian) for j in likeliest)), None)


_MOST_EXPLAINED = 3  # times the misfit. No step can remove more than all of it, but differences are rough
_LEAST_LEFT = np.array([0.3, 0.03, 0.003])  # of the misfit. Differences cannot tell these apart, so each is tried


def _planned(j: int, rate: float, gradient: Array, hessian: Array) -> NoiseScale | None:
    """None unless there is a best s, and a misfit that stays positive."""
    rest = np.delete(np.arange(len(gradient)), j)
    root = lower_inverse(cholesky(ScaledEigen.of(hessian[None, rest][:, :, rest]).absolute()[0]))
    whitened, misfit = root @ gradient[rest], hessian[j, j] / rate**2  # here and below, times exp(c s)
    best_misfit, explained = misfit - gradient[j] / rate, whitened @ whitened / 2 / misfit
    if not (best_misfit > 0 and 0 < explained < _MOST_EXPLAINED):
        return None
    steps, axes = np.zeros((len(_LEAST_LEFT), len(gradient))), np.zeros_like(hessian)
    steps[:, rest] = -whitened @ root
    steps[:, j] = np.log(best_misfit / misfit / np.maximum(1 - explained, _LEAST_LEFT)) / rate
    axes[np.ix_(rest, rest)], axes[j, j] = root, (rate**2 * best_misfit) ** -0.5
    return NoiseScale(j, float(rate), steps, axes)
