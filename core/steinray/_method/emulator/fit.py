"""Fitting the emulator to the model's calls. Every choice is made by the leave-one-out error in U."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from steinray._method.emulator.density import (
    LOW_BARRIER,
    EmulatedDensity,
    Emulator,
    Patch,
    Scales,
    emulated_coordinates,
    energy_from,
    owners,
)
from steinray._method.numerics import gaussian_process
from steinray._method.numerics.gaussian_process import Nodes, Shape, System
from steinray._method.numerics.linalg import (
    apart,
    cholesky,
    covariance,
    dot,
    farthest_points,
    lower_inverse,
    squared_distances,
)
from steinray._models.base import Description, Points, Target
from steinray._types import Array


@dataclass(frozen=True)
class Effort:
    most_nodes: int  # in a patch. A fit takes the cube of this in time
    most_energy_nodes: int  # the same, where U itself is interpolated, which is less smooth than a simulator's outputs
    evaluations: int  # of the likelihood of the kernel's shape. With none, a few fixed shapes are tried


THOROUGH = Effort(1500, 1500, 30)  # where calls are so dear that seconds of arithmetic are nothing
QUICK = Effort(512, 1024, 0)


def has_failed(calls: Points) -> Array:
    """A simulator's output may be finite and still have density zero. That is for its noise to say, and no failure."""
    return np.asarray(~np.isfinite(calls.predicted if calls.predicted.shape[1] else calls.energy[:, None]).all(1))


def fit(
    target: Target,
    rng: np.random.Generator,
    calls: Points,
    draws: Sequence[Array],
    effort: Effort,
    earlier: Emulator | None = None,
) -> Emulator:
    """A patch for each array of `draws`, which show roughly where its part of the posterior lies."""
    plain = [scales_of(target.description, each, warp=False) for each in draws]
    owner, patches = owners(plain, calls.x), []
    for number, each in enumerate(draws):
        shape = earlier.patches[number].shape if earlier and len(earlier.patches) == len(draws) else None
        patches.append(_fit_patch(target, rng, calls, owner == number, each, effort, shape))
    return Emulator(tuple(patches))


def refit(target: Target, rng: np.random.Generator, calls: Points, draws: Array, earlier: Emulator) -> Emulator:
    """With the patches of `earlier`. One that has too few of the `draws` to show its scales is kept as it is."""
    owner, patches = earlier.owners(draws), list(earlier.patches)
    for number, patch in enumerate(earlier.patches):
        if (owner == number).sum() >= fewest_nodes(len(patch.scales.inputs)):
            own = earlier.owners(calls.x) == number
            patches[number] = _fit_patch(target, rng, calls, own, draws[owner == number], THOROUGH, patch.shape)
    return Emulator(tuple(patches))


def _in_posterior(calls: Points) -> Array:
    return np.asarray(calls.energy - calls.energy.min() < 2 * typical_height(calls.x.shape[1]))


_MOST_APART = 2048  # calls. Choosing them takes this many passes over the others


def worth_keeping(calls: Points, count: int) -> Points:
    """That many, in their order. Up to half lie in the posterior and far apart, and the others are the latest.

    Chains reach a tail only now and then. An emulator of their latest calls alone would forget it, and hold them there.
    """
    spread = min(count // 2, _MOST_APART)
    older = np.flatnonzero(_in_posterior(calls)[: len(calls) - count + spread])
    if len(older) > spread:
        x = calls.x[older]
        older = older[farthest_points((x - x.mean(0)) @ lower_inverse(cholesky(covariance(x))).T, spread)]
    older = np.unique(older)
    return calls.take(np.union1d(older, np.setdiff1d(np.arange(len(calls)), older)[len(older) - count :]))


def scales_of(description: Description, draws: Array, *, warp: bool) -> Scales:
    inputs = emulated_coordinates(description)
    warped = description.bounded[inputs] if warp and description.bounded is not None else np.zeros(len(inputs), bool)
    unscaled = Scales(inputs, warped, description.has_prior, np.empty(0), np.empty(0))
    u = unscaled.warp(draws)
    return replace(unscaled, mean=u.mean(0), inverse=lower_inverse(cholesky(covariance(u))))


def typical_height(d: int) -> float:
    """Of U above its minimum, for all but about 2% of a normal posterior."""
    return d / 2 + 2 * (d / 2) ** 0.5 + 1


# A node's U may be this many typical heights above the lowest. Outputs stay smooth far from the posterior, but U itself
# climbs so steeply there that such a node would only spoil the fit.
_HIGHEST_OUTPUT, _HIGHEST_ENERGY = 20, 6
_FURTHEST = 4  # times the distance of a far draw, past which a node says nothing of the posterior
_NEIGHBOURLY = 1.5  # the same, for the calls of another patch
_SAME_PLACE = 0.02  # sds. A finite difference this short adds less to a node than its noise takes away


def _choose_nodes(rng: np.random.Generator, calls: Points, own: Array, scales: Scales, most: int) -> Array:
    """Rows of `calls`: those that are near the posterior, and if there are too many, a widely spread choice of them."""
    z, (_, d), k = scales.whiten(calls.x), calls.x.shape, len(scales.inputs)
    radius = np.sqrt(dot(z, z) / (2 * typical_height(k)))
    usable = np.isfinite(calls.energy) & np.isfinite(radius)
    height = calls.energy - calls.energy[usable & own].min(initial=np.inf if (usable & own).any() else 0)
    highest = (_HIGHEST_OUTPUT if calls.predicted.shape[1] else _HIGHEST_ENERGY) * typical_height(d)
    # A neighbouring patch's calls serve too, as far as they are among this one's draws.
    badness = np.maximum(height / highest, radius / np.where(own, _FURTHEST, _NEIGHBOURLY))
    badness[own & (height < 2 * typical_height(d))] = 0  # it lies in the posterior, though the draws have not got there
    rows = np.flatnonzero(usable)[np.argsort(badness[usable], kind="stable")]
    rows = rows[: max(int((badness[rows] <= 1).sum()), fewest_nodes(k))]
    if len(rows) > most:
        rows = rng.permutation(rows)
        far = farthest_points(z[rows], most // 2)
        rows = rows[np.r_[far, np.setdiff1d(np.arange(len(rows)), far)[: most // 2]]]
    return rows[apart(z[rows], _SAME_PLACE)]


def fewest_nodes(k: int) -> int:
    """With fewer, too few are left after a linear trend to estimate the emulator's error."""
    return 3 * k + 10


def quadratic_terms(k: int) -> int:
    return (k + 1) * (k + 2) // 2


_SPARE_NODES = 1.2  # times the terms of a quadratic trend, before one is fitted
WORST_ERROR = 2  # in U. A point is about as useless at any larger error, so none counts for more
_REACH_MARGIN = 1.5  # sds, beyond the spacing of the outermost nodes


class _Problem:
    """One patch's nodes, on one choice of scales."""

    def __init__(self, target: Target, calls: Points, failed: Array, scales: Scales) -> None:
        self._target, self._calls, self._scales = target, calls, scales
        z, (n, d), k = scales.whiten(calls.x), calls.x.shape, len(scales.inputs)
        simulated, factor = bool(target.description.outputs), lower_inverse(scales.inverse)
        excess = np.maximum(0, (calls.energy - calls.energy.min()) / typical_height(d) - 1)
        quadratic = not simulated and n >= _SPARE_NODES * quadratic_terms(k) + 2
        self.nodes = Nodes(z, factor / np.linalg.norm(factor, axis=1, keepdims=True), excess**4, quadratic)
        self._importance = np.exp(-excess * typical_height(d) ** 0.5)
        self._plain = (
            calls.predicted
            if simulated
            else calls.energy[:, None] - energy_from(target, calls.x, z, np.zeros((n, 1)), np.zeros(1, bool))[:, None]
        )
        self._positive: Array = np.asarray((self._plain > 0).all(0) & simulated)
        self._failed = scales.whiten(failed)

    def _values(self, logged: Array) -> Array:
        return np.log(self._plain, out=self._plain.copy(), where=logged)

    def patch(self, shape: Shape) -> Patch:
        """Each positive output is interpolated as it is or as its logarithm, whichever misses by less."""
        system, logged = System(self.nodes, shape), self._positive
        weights = system.weights(self._plain)
        misses = system.left_out_errors(weights)
        if logged.any():
            of_logs = system.weights(self._values(logged))
            log_misses = system.left_out_errors(of_logs)
            logged = logged & (self._importance @ abs(log_misses * self._plain) < self._importance @ abs(misses))
            weights, misses = np.where(logged, of_logs, weights), np.where(logged, log_misses, misses)
        z = self.nodes.z
        left_out = energy_from(self._target, self._calls.x, z, self._values(logged) - misses, logged)
        errors = np.minimum(WORST_ERROR, np.nan_to_num(abs(left_out - self._calls.energy), nan=WORST_ERROR))
        error = float(np.average(errors, weights=self._importance))
        return Patch(self._scales, shape, system.features, z, weights, logged, errors, error, self._failed, self._reach)

    @property
    def _reach(self) -> float:
        squares = squared_distances(self.nodes.z, self.nodes.z)
        np.fill_diagonal(squares, np.inf)
        return _REACH_MARGIN + float(np.sqrt(abs(np.quantile(squares.min(1)[self._importance > 0.01], 0.9))))

    def optimised(self, rng: np.random.Generator, patch: Patch, start: Shape, evaluations: int) -> Shape:
        """Each output counts as much as an error in it changes U, at the best node."""
        values = self._values(patch.logged)
        if self._target.description.outputs:
            best = self._calls.take(np.array([self._calls.energy.argmin()]))
            slopes = np.diag(np.where(patch.logged, best.predicted[0], 1))
            values = values @ np.nan_to_num(self._target.linearised(best.x, best.predicted).weigh(slopes[None])[0]).T
        most = max(_MOST_OPTIMISED, 2 * self.nodes.trend.shape[1])
        rows = rng.permutation(len(values))[:most]
        return gaussian_process.optimised(self.nodes.take(rows), values[rows], start, evaluations)


_MOST_OPTIMISED = 500  # nodes, from which the shape is learnt. More would take long, and change it little
_LENGTH = 3  # in typical distances from the mean. A model changes slowly on the posterior's own scale
# Whether the kernel is Gaussian, and the nugget. A Gaussian kernel predicts a smooth model far beyond its nodes, and a
# Matérn kernel bears kinks. The larger nuggets smooth over an adaptive solver's noise.
_FIXED_SHAPES = ((True, 1e-11), (True, 1e-8), (False, 1e-10), (False, 1e-6))
# U can climb exponentially away from the posterior. A fit that must pass through such nodes swings far below them, and
# the likelihood is too flat at a tiny discount to lead away from it. So for U the discount starts out large.
_ENERGY_DISCOUNT = 1e-3


def _best(patches: Sequence[Patch]) -> Patch:
    return min(patches, key=lambda patch: patch.error)


def _fit_patch(
    target: Target,
    rng: np.random.Generator,
    calls: Points,
    own: Array,
    draws: Array,
    effort: Effort,
    earlier: Shape | None,
) -> Patch:
    description = target.description
    scales = [scales_of(description, draws, warp=False)]
    k = len(scales[0].inputs)
    if effort.evaluations and description.bounded is not None and description.bounded[scales[0].inputs].any():
        scales.append(scales_of(description, draws, warp=True))
    most = effort.most_nodes if description.outputs else effort.most_energy_nodes
    rows, failed = _choose_nodes(rng, calls, own, scales[0], most), calls.x[has_failed(calls)]
    problems = [_Problem(target, calls.take(rows), failed, each) for each in scales]
    shapes = [
        Shape.isotropic(k, _LENGTH, nugget, nugget if description.outputs else _ENERGY_DISCOUNT, gaussian=gaussian)
        for gaussian, nugget in _FIXED_SHAPES
    ]
    if not effort.evaluations:
        return _best([problems[0].patch(shape) for shape in shapes])
    fresh = replace(shapes[1], weights=np.full(k + 1, shapes[1].weights[-1] - 1))
    patch, problem = min(((each.patch(earlier or fresh), each) for each in problems), key=lambda pair: pair[0].error)
    starts = [
        replace(fresh, gaussian=gaussian) if not (earlier and earlier.gaussian == gaussian) else earlier
        for gaussian in (True, False)
    ]
    learnt = [problem.patch(problem.optimised(rng, patch, start, effort.evaluations)) for start in starts]
    patch = _best([patch, *learnt])
    for _ in range(_MOST_REFUTATIONS):
        unused = np.setdiff1d(np.flatnonzero(own), rows)
        if not len(refuting := np.r_[_refuting(target, patch, calls, unused), _missed(target, patch, calls, unused)]):
            break
        rows = np.r_[rows, refuting]
        patch = _Problem(target, calls.take(rows), failed, patch.scales).patch(patch.shape)
    return patch


HIGHEST_REFUTING = 1000  # typical heights. Beside a higher node, rounding would swamp the posterior's own
_MOST_REFUTATIONS = 3  # in one fit. Filling one invented hollow can open another


def _refuting(target: Target, patch: Patch, calls: Points, unused: Array) -> Array:
    """A few of the `unused` rows: calls far above the posterior, where the patch has invented a hollow.

    They are too high to be chosen as nodes. Without them the hollow would stay, however many calls were made in it.
    """
    least, unit = calls.energy.min(), typical_height(calls.x.shape[1])
    height = (calls.energy[unused] - least) / unit
    high = unused[(height > _HIGHEST_ENERGY) & (height < HIGHEST_REFUTING)]
    emulated = EmulatedDensity(Emulator((patch,)), target, barrier=LOW_BARRIER).energy(calls.x[high])
    rows = high[(emulated - least) / unit < _HIGHEST_ENERGY / 2]
    z = patch.scales.whiten(calls.x[rows])
    return rows[farthest_points(z, z.shape[1])] if len(rows) > z.shape[1] else rows


_STICKY = 2  # Û − U. A chain of delayed acceptance stays about e to this power transitions at such a point
_MOST_MISSED = 50  # calls, at a time


def _missed(target: Target, patch: Patch, calls: Points, unused: Array) -> Array:
    """The worst of the `unused` rows that lie in the posterior, where the patch puts far too little of it."""
    rows = unused[_in_posterior(calls)[unused]]
    excess = EmulatedDensity(Emulator((patch,)), target, barrier=0).energy(calls.x[rows]) - calls.energy[rows]
    rows = rows[np.argsort(-excess, kind="stable")[: min(_MOST_MISSED, (excess > _STICKY).sum())]]
    return rows[apart(patch.scales.whiten(calls.x[rows]), _SAME_PLACE)]


_INVENTED = 4  # typical heights, by which U is above Û


def outside_hollows(draws: Points, emulated: Array, calls: Points) -> Points:
    """An emulator's `draws`, with their true U. Any in a hollow that it invented give way to the latest good calls."""
    unit = typical_height(calls.x.shape[1])
    wrong = np.flatnonzero(draws.energy - emulated > _INVENTED * unit)
    ceiling = max(calls.energy.min() + unit, np.sort(calls.energy)[: len(wrong)].max(initial=-np.inf))
    return draws.put(wrong, calls.take(np.flatnonzero(calls.energy <= ceiling)[::-1][: len(wrong)]))
