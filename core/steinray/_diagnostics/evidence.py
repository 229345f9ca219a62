"""The evidence, by importance sampling from the chains' independence proposals."""

from dataclasses import dataclass

import numpy as np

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
