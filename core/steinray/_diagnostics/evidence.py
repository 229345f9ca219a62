"""The evidence, by importance sampling from the chains' independence proposals, or by a bridge to the draws."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from steinray._diagnostics.criteria import MOST_TAIL_INDEX
from steinray._types import Array

_FEWEST_WEIGHTS = 100  # with fewer, their tail cannot be judged
_TAIL = 1.5  # times √N of N weights are their tail. Half of PSIS's, since many proposals have a negligible weight


@dataclass(frozen=True)
class LogEvidence:
    """The logarithm of the posterior's normalising constant, and its standard error."""

    value: float
    error: float


def estimate(log_weights: Array) -> LogEvidence | None:
    """From log(density ÷ proposal) at independent proposals. None where their tail is too heavy to trust the mean."""
    count = len(log_weights)
    if np.isfinite(log_weights).sum() < _FEWEST_WEIGHTS:
        return None
    top = np.sort(log_weights[np.isfinite(log_weights)])[-int(_TAIL * count**0.5) :]
    if (top[1:] - top[0]).mean() > MOST_TAIL_INDEX:  # Hill's index
        return None
    weights = np.exp(log_weights - top[-1])
    return LogEvidence(float(top[-1] + np.log(weights.mean())), float(weights.std() / weights.mean() / count**0.5))


_BEYOND = 40  # past the last logarithm of a weight, where every term of a bridge has reached its limit


def by_bridge(at_proposals: Array, at_draws: Array) -> LogEvidence:
    """From log(density ÷ proposal) at independent proposals, and at independent draws (Meng and Wong, 1996).

    The error is infinite if the two do not overlap.
    """
    sides = [np.where(np.isnan(each), -np.inf, each) for each in (at_proposals, at_draws)]
    if not all(np.isfinite(each).any() for each in sides):
        return LogEvidence(0.0, np.inf)
    finite, odds = (
        np.concatenate([each[np.isfinite(each)] for each in sides]),
        np.log(len(at_draws) / len(at_proposals)),
    )

    def terms(value: float) -> tuple[Array, Array]:
        """The chance that each point would be taken for one of the other kind."""
        return expit(sides[0] - value + odds), expit(value - odds - sides[1])

    value = brentq(lambda at: np.subtract(*map(np.sum, terms(at))), finite.min() - _BEYOND, finite.max() + _BEYOND)
    if terms(value)[0].sum() < 1:
        return LogEvidence(value, np.inf)
    return LogEvidence(value, float(np.sqrt(sum(each.var() / each.mean() ** 2 / len(each) for each in terms(value)))))
