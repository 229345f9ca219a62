"""Whether the prior holds the posterior back from where the data would take it."""

import numpy as np
from scipy.special import ndtr, ndtri

from steinray._errors import listing
from steinray._models.base import Target
from steinray._types import Array

# How each warning begins.
PILED_UP = "The draws pile up against the prior"
FAR_IN_TAIL = "The posterior lies far out in the tail of the prior"

_RISK = 0.001  # that a posterior lies so far out by chance, in any coordinate
# At a true bound, the prior's last 1e-15 lies at least this much nearer to it than its last 3e-5 does.
_DEPTHS, _ABRUPT = (4, 8, np.inf), 1e-6
# The draws' mean distance from a bound, in their sds. A half-normal has 1.32, and a normal whose peak lies 1.5 sds past
# the bound has this.
_PILED = 1.14
_NARROW = 0.03  # of the prior. Draws that fill more of it are not held by the bound so much as left alone by the data


def _ends(target: Target, side: int) -> tuple[Array, Array]:
    """Where each coordinate's prior ends on that side, and whether that is a true bound, and no tail."""
    near, far, end = target.to_user(side * np.outer(_DEPTHS, np.ones(target.description.dimension)))
    return end, np.isfinite(end) & (abs(far - end) <= _ABRUPT * abs(near - end))


def prior_warnings(target: Target, x: Array) -> list[str]:
    """`x` are the draws, on the scale on which the prior is standard normal."""
    labels, d, piled, far = target.description.layout.labels, x.shape[1], [], []
    for side, word in ((-1, "lower"), (1, "upper")):
        (end, bounded), beyond, depth = _ends(target, side), ndtr(-side * x), side * np.median(x, 0)
        at_bound = bounded & (beyond.mean(0) < np.minimum(_NARROW, _PILED * beyond.std(0)))
        at_bound[target.circles.columns] = False
        piled += [f"{labels[j]} at its {word} bound, {end[j]:g}" for j in np.flatnonzero(at_bound)]
        in_tail = ~bounded & (depth > -ndtri(_RISK / 2 / d))
        in_tail[target.circles.columns] = False
        far += [f"{labels[j]} ({depth[j]:.1f} sds)" for j in np.flatnonzero(in_tail)]
    warnings = []
    if piled:
        warnings.append(
            f"{PILED_UP}: {listing(piled)}. The data would go further. Widen the prior, unless that bound is a fact."
        )
    if far:
        warnings.append(
            f"{FAR_IN_TAIL} of {listing(far)}. The prior and the data disagree. Check the units, or widen the prior."
        )
    return warnings
