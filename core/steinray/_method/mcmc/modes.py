"""Modes that lie so far apart that no local move passes between them, and a proposal that does."""

from dataclasses import replace

import numpy as np

from steinray._method.numerics import mixtures
from steinray._method.numerics.linalg import cholesky, covariance, dot, lower_inverse
from steinray._method.optima import Optima
from steinray._records import record
from steinray._types import Array

_WORTH_JUMPING = 0.005  # of the mass, outside the heaviest mode. Less is left to the usual independence proposals
_FAR_APART = 10  # a ratio of variances. Under it, steps that suit all the modes are at most three times too long
_UNLIKE = 100  # a ratio of volumes. Over it, a step from the wider mode seldom lands in the narrower, however near
_MOST_NUMBERS = 2 * 10**6  # in the modes' matrices, which every proposal multiplies by
_EVEN_SHARE = 0.1  # of the proposals go to all the modes alike, so that one whose mass was underrated can fill


@record("modes")
class Modes:
    """The optima, heaviest first."""

    x: Array  # (k, d)
    hessians: Array
    mass: Array

    @classmethod
    def among(cls, optima: Optima) -> "Modes | None":
        """None if nearly all of the mass is in one place, or in places that one covariance describes."""
        groups = optima.groups(np.flatnonzero(optima.may_be_drawn))
        if sum(optima.mass[group].sum() for group in groups[1:]) < _WORTH_JUMPING:
            return None
        rows = np.concatenate(groups)
        rows = rows[np.argsort(-optima.mass[rows], kind="stable")][: max(2, _MOST_NUMBERS // optima.x.shape[1] ** 2)]
        modes = cls(optima.x[rows], optima.hessians[rows], optima.mass[rows] / optima.mass[rows].sum())
        log_volumes = modes._log_volumes[modes.mass >= _WORTH_JUMPING]
        unlike = len(log_volumes) and np.ptp(log_volumes) > np.log(_UNLIKE)
        return modes if unlike or modes._separation > _FAR_APART else None

    @property
    def _log_volumes(self) -> Array:
        return -np.linalg.slogdet(self.hessians)[1] / 2

    @property
    def _separation(self) -> float:
        """The variance between the modes over that within them, in the direction where it is largest."""
        within = cholesky(np.tensordot(self.mass, np.linalg.inv(self.hessians), 1))
        offsets = (self.x - self.mass @ self.x) @ lower_inverse(within).T
        return float(np.linalg.norm(np.sqrt(self.mass)[:, None] * offsets, 2) ** 2)

    def nearest(self, x: Array) -> Array:
        """For each point, the mode whose Laplace approximation is densest there."""
        offsets = (x - centre for centre in self.x)
        squares = np.array([dot(each @ hessian, each) for each, hessian in zip(offsets, self.hessians, strict=True)])
        return (squares / 2 + (self._log_volumes - np.log(self.mass))[:, None]).argmin(0)

    def overlaid(self, x: Array) -> Array:
        """The points, with every mode moved onto the heaviest. Their covariance is then that within a mode."""
        return x - self.x[self.nearest(x)] + self.x[0]

    def weights(self, owner: Array) -> Array:
        """With which to propose each mode, given the `nearest` of some states."""
        seen = (self.mass + np.bincount(owner, minlength=len(self.x)) / len(owner)) / 2
        return (1 - _EVEN_SHARE) * seen + _EVEN_SHARE / len(self.x)

    def proposal(self, rng: np.random.Generator, states: Array) -> mixtures.Mixture:
        """Each mode has its Laplace approximation, a wider Student-t, and components fitted to its own `states`."""
        owner, count = self.nearest(states), len(self.x)
        weights = self.weights(owner)
        spread = covariance(self.x) + np.linalg.inv(self.hessians).mean(0)
        whole = mixtures.defensive(self.x.mean(0), spread, self.x[:0], self.hessians[:0])
        parts = [whole.for_mode(rng, self.x[k], self.hessians[k], states[owner == k], weights[k]) for k in range(count)]
        return replace(whole, components=whole.components.blend(mixtures.Components.joined(parts), _BETWEEN))


_BETWEEN = 0.03  # of the proposals are from one Student-t over all the modes, for the ground between them
