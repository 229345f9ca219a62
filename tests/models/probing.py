"""Asking a model for U and its derivatives, as the method does."""

from collections import namedtuple

import numpy as np

from steinray._models.base import Order
from steinray._models.calls import CallLog

Evaluated = namedtuple("Evaluated", "points tally curvature")


def evaluate(target, x, order=Order.VALUE, scale=None):
    return Evaluated(*target.evaluate(np.array(x, float), order, scale, CallLog()))


def central(function, x, step=1e-5):
    """The derivatives of `function` (n, d) -> (n, ...) along a new last axis."""
    return np.stack([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(x.shape[1])], -1)


def numerical_gradient(target, x):
    return central(lambda at: evaluate(target, at).points.energy, x)
