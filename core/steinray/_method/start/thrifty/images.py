"""The mirror images of a density's optimum: the same point with one sign changed, or two parameters exchanged.

Such symmetries are the commonest cause of a second mode, and a few starts can all miss its basin. Trying every image
takes no more calls than one Hessian does.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._method.optima import OWN_TAIL
from steinray._method.start.thrifty.pruning import Start
from steinray._models.base import Target
from steinray._types import Array


def images_of(target: Target, optimum: Array) -> Array:
    """They are taken on the user's scale. Those that the bounds or the prior all but forbid are left out."""
    values = target.to_user(optimum)[0]
    if len(values) != optimum.shape[1]:  # some are derived from the others, and cannot be set
        return optimum[:0]
    images = [values * np.where(flipped, -1, 1) for flipped in np.eye(len(values), dtype=bool)]
    for i, j in itertools.combinations(range(len(values)), 2):
        images.append(values.copy())
        images[-1][[i, j]] = values[[j, i]]
    x = target.from_user(np.array(images))
    limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(optimum)) if target.description.has_prior else np.inf
    return x[(np.isfinite(x) & (abs(x) <= limit)).all(1)]


def unexplored(x: Array, starts: Sequence[Start]) -> Array:
    """Those of the points that are not in the mode of any start that has converged."""
    for start in starts:
        if start.status == "converged" and start.curvature is not None:
            offsets = x - start.point.x
            x = x[(offsets @ start.curvature * offsets).sum(1) > OWN_TAIL]
    return x
