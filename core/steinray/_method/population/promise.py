"""Testing what `groups` promises: that no observation depends on another group's entries."""

from functools import partial

import numpy as np

from steinray._errors import ModelError
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.start.model_checks import nowhere_finite
from steinray._models.base import Order, Target
from steinray._models.groups import Grouping
from steinray._models.inverse import InverseTarget
from steinray._types import Array

_SPREAD = 0.5  # prior sds: near the prior's centre, where a model is most likely to work
_TRIES = 8  # sets of points, while the model fails at some of them
_LEAK = 1e-3  # of the change in the groups that were moved. Solving all groups together to a fair tolerance gives less


def _halves(count: int) -> Array:
    """(splits, count): for any two groups, one split moves the first and not the second."""
    bits = np.arange(count) >> np.arange((count - 1).bit_length())[:, None] & 1
    return np.r_[bits, 1 - bits].astype(bool)


def calls_needed(grouping: Grouping) -> int:
    return 1 + sum(len(_halves(len(factor.labels))) for factor in grouping.factors)


def _points(z: Array, target: Target) -> Array:
    """The point z[0], and then for each split of each factor, that point with half the groups' entries from z[1]."""
    assert isinstance(target, InverseTarget)
    grouping = target.description.grouping
    assert grouping
    prior = target.parts[0]
    base, rows = prior.to_user(z[:1]), [z[:1]]
    for columns in grouping.columns:
        for moved in _halves(len(columns)):
            held = ~np.isin(np.arange(z.shape[1]), columns[moved])
            rows.append(prior.holding(z[1:], base, held)[0])
    return np.concatenate(rows)


def _refuse_leaks(grouping: Grouping, predicted: Array) -> None:
    changes, start = np.nan_to_num(abs(predicted[1:] - predicted[0])), 0
    for factor, member in zip(grouping.factors, grouping.members, strict=True):
        moved = _halves(len(factor.labels))[:, member]
        own, start = changes[start : start + len(moved)], start + len(moved)
        ends = np.cumsum([0, *grouping.sizes])
        for part in map(slice, ends, ends[1:]):  # each output has units of its own
            if not own[:, part].size:
                continue
            inside, outside = (np.where(mask[:, part], own[:, part], 0) for mask in (moved, ~moved))
            # Rounding alone changes a prediction a little, since each entry is passed through its prior.
            floor = max(_LEAK * np.sqrt(2 * (inside**2).mean()), 1e-9 * np.nanmax(abs(predicted[0, part]), initial=0))
            if outside.max() > floor:
                worst = part.start + outside.max(0).argmax()
                raise ModelError(
                    f"forward breaks the promise of groups[{factor.name!r}]: a prediction for "
                    f"{factor.title(member[worst])} changed by {outside.max():.3g} when only the entries of other "
                    "groups did. Entries are in the sorted order of the labels, and each observation may use only its "
                    "own group's. A model that is random, or solves all groups together to a loose tolerance, "
                    "does this too."
                )


def require_kept(density: ShardedDensity, rng: np.random.Generator) -> None:
    """One round, unless the model fails in it. It raises ModelError if the promise is broken."""
    description, worked = density.description, False
    assert description.grouping
    for _ in range(_TRIES):
        z = _SPREAD * rng.standard_normal((2, description.dimension))
        found = density.points(density.apply([partial(_points, z)])[0], Order.PREDICTION)
        _refuse_leaks(description.grouping, found.predicted)
        if np.isfinite(found.predicted).all():
            return
        worked |= bool(np.isfinite(found.predicted).any())
    if not worked:
        raise nowhere_finite(density, "any point near the middle of the prior", found.values)
