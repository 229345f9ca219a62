"""Levenberg-Marquardt steps for many points at once (Nocedal and Wright, 2006, section 10.3).

A step solves (|H| + λI) s = −g, in coordinates in which H has a unit diagonal, so that units do not matter. |H| has the
eigenvalues of H in absolute value, which turns a saddle into a descent.
"""

import numpy as np

from steinray._method.numerics.linalg import SINGULAR, ScaledEigen, dot
from steinray._models.base import Points
from steinray._types import Array

_GOOD_GAIN = 0.75  # of the fall in U that the quadratic model predicted: the usual bar for trusting it further
_FAST_EASING, _SLOW_EASING, _STIFFENING = 10, 3, 4  # factors on λ: after a good gain, a poor one, and a rise in U
HOPELESS_DAMPING = 1e10  # steps this short still fail, so U is not smooth there


def decrement(hessians: Array, gradient: Array) -> Array:
    """The Newton decrement gᵀ|H|⁻¹g. It is twice the fall in U that is left, if U is quadratic."""
    eigen = ScaledEigen.of(hessians)
    return (eigen.project(gradient) ** 2 / (abs(eigen.values) + SINGULAR)).sum(1)


def steps(points: Points, hessians: Array, damping: Array, stretches: Array) -> Array:
    """Steps (tries, n, d), for the values of λ in `damping` (tries, n), each multiplied by its try's stretch."""
    eigen = ScaledEigen.of(hessians)
    gradient = eigen.project(points.gradient)
    solved = np.array([eigen.expand(gradient / (abs(eigen.values) + each[:, None])) for each in damping])
    return solved * -stretches[:, None, None]


def predicted_fall(points: Points, hessians: Array, step: Array) -> Array:
    return -dot(step, points.gradient + (hessians @ step[:, :, None])[:, :, 0] / 2)


def next_damping(used: Array, largest: Array, fall: Array, predicted: Array, improved: Array) -> Array:
    """λ for the next step, from the one that gave the best try, or if no try `improved`, from the largest."""
    eased = used / np.where(fall > _GOOD_GAIN * predicted, _FAST_EASING, _SLOW_EASING)
    return np.maximum(np.where(improved, eased, _STIFFENING * largest), SINGULAR)
