"""What the two kinds of local search share."""

from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._models.base import Description
from steinray._types import Array

# A start that has "stalled" can go no lower, but has not shown that it is at an optimum. One that was "abandoned"
# would not have come low enough to matter.
Status: TypeAlias = Literal["active", "converged", "stalled", "merged", "abandoned"]

LONGEST_STEP = 1.5  # prior sds. A Newton step from a poor start can land far out, where the simulator may hang


def within_prior(x: Array, steps: Array, *, leads: bool) -> Array:
    """The steps from x, shortened. Only the best start `leads` the way to where the prior all but forbids a value."""
    steps = steps / np.maximum(1, (abs(steps) / np.maximum(LONGEST_STEP, abs(x) / 2)).max(-1, keepdims=True))
    limit = np.inf if leads else np.maximum(abs(x), PLAUSIBLE_PRIOR_SDS)
    return (x + steps).clip(-limit, limit) - x


def way_between(description: Description, start: Array, end: Array, shares: Array) -> Array:
    """Points at those shares of a straight way. For a bounded parameter it is straight within the interval."""
    x: Array = start + shares[:, None] * (end - start)
    if (bounded := description.bounded) is not None:
        squeeze, stretch = (ndtr, ndtri) if description.has_prior else (expit, logit)
        x[:, bounded] = stretch(np.outer(1 - shares, squeeze(start[bounded])) + np.outer(shares, squeeze(end[bounded])))
    return x
