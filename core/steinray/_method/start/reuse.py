"""Beginning from the calls of an earlier run, whose prior, noise and observed values may have been others."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._errors import InputError, field_error, listing
from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.evaluation.recheck import difference
from steinray._method.numerics.linalg import TINY
from steinray._method.start.coverage import MATTERS
from steinray._method.start.thrifty import search as thrifty
from steinray._method.start.thrifty.noise import with_best_noise
from steinray._method.start.thrifty.search import ThriftySearch
from steinray._models.base import Order, Points, Target
from steinray._results.calls import ModelCalls
from steinray._types import Array

_RECHECKED = (0, 0.3, 0.6)  # quantiles of U. A change in the model may show only away from its best fit
# Of an output's size. The inputs pass through the new prior's map and back, and a solver may amplify that rounding.
_TOLERANCE = 1e-6


def search_after(
    density: ShardedDensity, rng: np.random.Generator, fresh: ThriftySearch, earlier: ModelCalls
) -> ThriftySearch:
    """The search, with the earlier calls in hand. One round makes a few of them again, and raises if they differ."""
    search, rechecked = density.apply([partial(_begin, fresh, earlier, int(rng.integers(SEEDS)))])[0]
    now = density.points(rechecked.x, Order.PREDICTION)
    then, again = ((each.predicted if each.predicted.size else -each.energy[:, None]) for each in (rechecked, now))
    for row, values in enumerate(rechecked.values):
        if change := difference(then[row], again[row], _TOLERANCE):
            raise _refusal(f"The model has changed: it {change} ({density.description.layout.describe(values)})")
    return search


def _refusal(why: str) -> InputError:
    return field_error("reuse", f"{why}. Leave reuse out.")


def _in_order(target: Target, earlier: ModelCalls) -> ModelCalls:
    """With the inputs in the order of this model's."""
    labels = tuple(target.description.layout.labels[i] for i in target.description.model_inputs)
    if set(labels) != set(earlier.labels):
        raise _refusal(f"The earlier calls are of {listing(earlier.labels)}, and this model takes {listing(labels)}")
    if (size := int(np.prod(target.model_function.shape))) != earlier.outputs.shape[1]:
        raise _refusal(f"Each earlier call gave {earlier.outputs.shape[1]:,} numbers, and this model gives {size:,}")
    return replace(earlier, labels=labels, inputs=earlier.inputs[:, [earlier.labels.index(each) for each in labels]])


def _as_points(target: Target, earlier: ModelCalls) -> Points:
    """U is infinite outside the new prior's support."""
    values = target.to_user(np.zeros((len(earlier.inputs), target.description.dimension)))
    values[:, target.description.model_inputs] = earlier.inputs
    x, used = target.from_user(values), target.model_function.used
    if target.description.observations:
        predicted = earlier.outputs if used is None else earlier.outputs[:, used]
        energy = target.energy_given(x, predicted)
    else:
        predicted, energy = x[:, :0], target.known_energy(x)[0] - earlier.outputs[:, 0]
    energy = np.where(np.isfinite(energy), energy, np.inf)
    return with_best_noise(target, replace(Points.rejected(x, values, 0), energy=energy, predicted=predicted))


_PRIOR_DRAWS, _COVERED = 512, (0.07, 0.93)  # quantiles of the new prior: 1.5 sds either way
# A place that was high above the best fit may have come this much nearer, by a factor and then by a difference. The
# old search gave up on starts that were 15 above it, and more for each that had far to fall.
_FLATTENING, _SLACK = 3, 5


def _search_still_holds(target: Target, rng: np.random.Generator, earlier: ModelCalls, points: Points) -> bool:
    """Whether the old search covered the new prior, and none of the places that it passed over has come to matter."""
    draws = target.to_user(rng.standard_normal((_PRIOR_DRAWS, target.description.dimension)))[
        :, target.description.model_inputs
    ]
    low, high = np.quantile(draws, _COVERED, axis=0)
    covered = (earlier.inputs.min(0) <= low).all() and (earlier.inputs.max(0) >= high).all()
    risen = points.energy - points.energy.min() < earlier.heights / _FLATTENING - _SLACK
    return bool(covered and not risen.any() and earlier.nearest_optima.any())


_WORTH_REFINING = 2 * MATTERS  # a height of U. Refining may bring an old optimum much nearer to the best


def _starts_at_optima(earlier: ModelCalls, points: Points, usable: Array) -> Points:
    """For each optimum that mattered then or may now, the nearest of the `usable` calls.

    A new bound can cut off a mode's peak, and still leave mass on its shoulder.
    """
    heights = np.fmin(earlier.heights, points.energy - points.energy.min())
    z = earlier.inputs / np.maximum(earlier.inputs.std(0), TINY)
    optima = z[earlier.nearest_optima & (heights < _WORTH_REFINING)]
    return points.take(np.unique([usable[((z[usable] - optimum) ** 2).sum(1).argmin()] for optimum in optima]))


def _begin(fresh: ThriftySearch, earlier: ModelCalls, seed: int, target: Target) -> tuple[ThriftySearch, Points]:
    earlier = _in_order(target, earlier)
    points = _as_points(target, earlier)
    if not len(usable := np.flatnonzero(np.isfinite(points.energy))):
        raise _refusal(f"None of the {len(points):,} earlier calls lies where this posterior can be")
    ranked = usable[np.argsort(points.energy[usable], kind="stable")]
    rechecked = points.take(np.unique(ranked[(np.array(_RECHECKED) * len(ranked)).astype(int)]))
    holds = _search_still_holds(target, np.random.default_rng(seed), earlier, points)
    optima = _starts_at_optima(earlier, points, usable) if holds else None
    return thrifty.knowing(target, fresh, points.take(usable), optima), rechecked
