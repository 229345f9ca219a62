"""A distribution close to the posterior of the shared coordinates, about which their joint steps are made.

Each coordinate is first made normal by its quantiles, since a population's sd is very skewed when it may be zero.
Together they then follow Student's t, whose tails keep a chain from sticking far out.
"""

import numpy as np
from scipy.special import gammaln, ndtr

from steinray._method.numerics.linalg import cholesky, covariance, dot, lower_inverse
from steinray._records import record
from steinray._types import Array

_SCORES = np.array([-2, -1.2, -0.4, 0.4, 1.2, 2])  # of the knots. A few hundred draws cannot place any further out
_FREEDOM = 10
_NARROWEST = 0.05  # of the mean gap between knots, where chains that have not moved would leave none


def _piecewise(x: Array, knots: Array, onto: Array) -> tuple[Array, Array]:
    """Each column mapped linearly between its knots (knots, p), and onwards past the last; and the slope there."""
    piece, columns = (x[:, None, :] > knots[1:-1]).sum(1), np.arange(x.shape[1])
    slope = (np.diff(onto, axis=0) / np.diff(knots, axis=0))[piece, columns]
    return onto[piece, columns] + slope * (x - knots[piece, columns]), slope


@record("population_reference")
class Reference:
    knots: Array  # (knots, p)
    factor: Array  # of the covariance of the normal scores

    @classmethod
    def normal(cls, mean: Array, matrix: Array) -> "Reference":
        sd = np.sqrt(np.diag(matrix))
        return cls(mean + np.outer(_SCORES, sd), cholesky(matrix / np.outer(sd, sd)))

    @classmethod
    def of(cls, draws: Array) -> "Reference":
        knots = np.quantile(draws, ndtr(_SCORES), axis=0)
        gaps = np.diff(knots, axis=0)
        knots[1:] = knots[0] + np.cumsum(np.maximum(gaps, _NARROWEST * gaps.mean(0) + 1e-12), 0)
        return cls(knots, cholesky(covariance(_piecewise(draws, knots, np.outer(_SCORES, np.ones(draws.shape[1])))[0])))

    @property
    def spread(self) -> Array:
        """About each coordinate's sd."""
        return np.asarray(np.ptp(self.knots, axis=0) / np.ptp(_SCORES))

    @property
    def _scores(self) -> Array:
        return np.broadcast_to(_SCORES[:, None], self.knots.shape)

    def _whitened(self, x: Array) -> tuple[Array, Array]:
        scores, slope = _piecewise(x, self.knots, self._scores)
        return scores @ lower_inverse(self.factor).T, slope

    def _coloured(self, w: Array) -> Array:
        return _piecewise(w @ self.factor.T, self._scores, self.knots)[0]

    def log_density(self, x: Array) -> Array:
        (w, slope), p = self._whitened(x), x.shape[1]
        constant = gammaln((_FREEDOM + p) / 2) - gammaln(_FREEDOM / 2) - p / 2 * np.log(_FREEDOM * np.pi)
        stretch = np.log(slope).sum(1) - np.log(np.diag(self.factor)).sum()
        return np.asarray(constant + stretch - (_FREEDOM + p) / 2 * np.log1p(dot(w, w) / _FREEDOM))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, len(self.factor)))
        return self._coloured(noise / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM))

    def step(self, rng: np.random.Generator, x: Array, angle: Array) -> Array:
        """Crank-Nicolson, given the t distribution's scale. It is reversible for this distribution."""
        w = self._whitened(x)[0]
        scale = np.sqrt((_FREEDOM + dot(w, w)) / rng.chisquare(_FREEDOM + x.shape[1], len(x)))
        return self._coloured(np.cos(angle) * w + np.sin(angle) * scale[:, None] * rng.standard_normal(w.shape))
