"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math

import numpy as np
from scipy.special import exprel, logsumexp, softmax

from steinray._types import Array

_FEWEST_IN_TAIL = 5
_PRIOR_SHAPE, _PRIOR_WEIGHT = 0.5, 10  # steady the shape of a short tail, as in the paper's software


def _generalised_pareto(excess: Array) -> tuple[float, float]:
    """The shape k and the scale, from excesses in rising order, by Zhang and Stephens's (2009) posterior mean."""
    n = len(excess)
    grid = 30 + math.isqrt(n)
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return (n * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (n + _PRIOR_WEIGHT), -shape / rate


def _smoothed(log_ratios: Array, efficiency: float) -> tuple[Array, float]:
    """Normalised log weights, whose largest are replaced by quantiles of a fit to them; and that fit's shape."""
    log_weights, order = log_ratios - log_ratios.max(), np.argsort(log_ratios)
    length = math.ceil(min(len(order) / 5, 3 * math.sqrt(len(order) / efficiency)))
    cutoff = max(log_weights[order[-min(length + 1, len(order))]], math.log(np.finfo(float).tiny))
    tail = order[log_weights[order] > cutoff]
    shape = math.inf if np.ptp(log_weights) else 0.0
    if len(tail) >= _FEWEST_IN_TAIL:
        shape, scale = _generalised_pareto(np.exp(log_weights[tail]) - math.exp(cutoff))
        depth = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
        if math.isfinite(shape):
            log_weights[tail] = np.minimum(np.log(scale * depth * exprel(shape * depth) + math.exp(cutoff)), 0)
    return log_weights - logsumexp(log_weights), shape if math.isfinite(shape) else math.inf


def leave_one_out(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """From (draws, m): each observation's log predictive density had it been left out, and its Pareto shape.

    `efficiency` is the effective size of the draws over their number. A shape above 0.7 marks a poor estimate.
    """
    scores, shapes = np.empty((2, log_likelihood.shape[1]))
    with np.errstate(all="ignore"):
        for i, column in enumerate(log_likelihood.T):
            log_weights, shapes[i] = _smoothed(-column, efficiency)
            scores[i] = logsumexp(log_weights + column)
    return scores, shapes
