"""Levenberg-Marquardt steps for every group at once, and for the shared coordinates with the groups integrated out.

The joint density has no useful maximum: it grows without bound as a population's sd shrinks. So the shared coordinates
descend on Laplace's approximation of their marginal, which costs no call.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from steinray._method.numerics.linalg import TINY, dot
from steinray._method.population.blocks import Blocks
from steinray._method.population.laplace import Anchors, given_shared
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array


@record("population_descent")
class Descent:
    """One start. Its arrays have a leading axis of one."""

    trial: Array  # (1, d): the point to call next, and once it has ended, its optimum
    damping: Array  # (1, G)
    anchors: Anchors | None = None  # until the first call that works
    called: Array | None = None  # (1, d): its shared coordinates are those of the anchors
    radius: float = 1  # in z, of a step that changes a shared input
    holds: bool = False  # the trial changes none
    energy: float = np.inf  # of the shared coordinates
    fall: float = np.inf  # of that, in its recent steps
    steps: int = 0
    ended: bool = False
    converged: bool = False
    starts: int = 1  # that have merged into it

    @classmethod
    def at(cls, x: Array, groups: int) -> "Descent":
        return cls(x[None], np.zeros((1, groups)))


_LONGER = 10  # than the usual finite difference. These only guide a search, and must survive a solver's noise


def difference_points(blocks: Blocks, x: Array) -> Array:
    """(1 + c, d): the point x (1, d), and then with each kind of input moved, in every group at once."""
    values, kinds = blocks.prior.to_user(x), blocks.reach.shape[1]
    step, found = min(0.1, _LONGER * (blocks.target.description.step or 1)), []
    for side in (1, -1):
        moved = np.repeat(blocks.inputs(values), kinds, 0)
        moved[np.arange(kinds), blocks.reach] += side * step
        found.append(blocks.values_at(moved))
    # An input steps towards the middle of its own law, so that it stays in the support.
    moved = np.repeat(values, kinds, 0)
    chosen = np.where(x[0] < 0, *found)
    moved[np.arange(kinds), blocks.reach] = chosen[np.arange(kinds), blocks.reach]
    return np.r_[x, blocks.prior.holding(np.repeat(x, kinds, 0), moved, blocks.is_input)[0]]


def _linearised(blocks: Blocks, calls: Points) -> Anchors:
    """From the calls at `difference_points`."""
    inputs, kinds = blocks.inputs(calls.values)[:, blocks.reach], np.arange(blocks.reach.shape[1])
    lengths = inputs[1 + kinds, :, kinds].T - inputs[0]
    jacobian = (calls.predicted[1:] - calls.predicted[0]).T / lengths
    return Anchors(calls.values[:1, blocks.own], inputs[:1], calls.predicted[:1], jacobian[None])


_DIFFERENCE = 1e-5  # in z
_EVALUATIONS = 12  # of the marginal, between two calls
_HUGE = 1e30


def marginal(blocks: Blocks, x: Array, anchors: Anchors, damping: Array | None = None) -> Array:
    """−log density of the shared coordinates of each point, by Laplace's method."""
    shared = x[:, blocks.shared]
    return given_shared(blocks, x, anchors, damping).normal().energy.sum(1) + dot(shared, shared) / 2


def _shared_step(blocks: Blocks, x: Array, anchors: Anchors, damping: Array, radius: float) -> Array:
    """At most one prior sd in each coordinate, or `radius` in those that change a shared input."""
    reach = np.where(blocks.moves_shared_input[blocks.shared], radius, 1)
    first, p = x[0, blocks.shared], len(blocks.shared)

    def objective(shared: Array) -> tuple[float, Array]:
        points = np.repeat(x, 1 + p, 0)
        points[:, blocks.shared] = shared + _DIFFERENCE * np.eye(1 + p, p, -1)
        energy = np.nan_to_num(marginal(blocks, points, anchors, damping), nan=_HUGE, posinf=_HUGE)
        return energy[0], (energy[1:] - energy[0]) / _DIFFERENCE

    options = {"maxfun": _EVALUATIONS, "maxls": 8, "ftol": 1e-7}
    found = minimize(
        objective, first, jac=True, method="L-BFGS-B", bounds=np.c_[first - reach, first + reach], options=options
    )
    x = x.copy()
    x[0, blocks.shared] = found.x
    return x


def _squared_steps(blocks: Blocks, x: Array, anchors: Anchors) -> Array:
    """From each group's anchor to x, in its own inputs."""
    offsets = (blocks.inputs(blocks.prior.to_user(x))[:, blocks.reach] - anchors.inputs) * blocks.is_own[blocks.reach]
    return blocks.by_group(dot(offsets, offsets)) / np.maximum(blocks.sizes, 1)


_RAISINGS = 12  # of the damping, to keep a step within the prior's spread


def _next_trial(blocks: Blocks, x: Array, anchors: Anchors, damping: Array) -> tuple[Array, Array]:
    for _ in range(_RAISINGS):
        local = given_shared(blocks, x, anchors, damping)
        step = np.nan_to_num(local.normal().mean - local.centre)
        step = np.where(blocks.is_input[blocks.own], step, step.clip(-1, 1))
        x = blocks.with_own(x, local.centre + step)
        if not (far := ~(_squared_steps(blocks, x, anchors) <= 1)).any():
            break
        damping = np.where(far, np.maximum(1, 4 * damping), damping)
    return x, damping


_NEGLIGIBLE = 0.05  # in a group's U
_ACCEPTABLE, _GOOD = 0.9, 0.3  # the linear model's error at a step, as a share of the change that it expected


def _judged(blocks: Blocks, start: Descent, found: Anchors, energy: Array) -> tuple[Descent, bool]:
    """With the trial, whose groups have that `energy`, taken or refused; and whether it changed next to nothing.

    Each group's step is judged by itself, unless a shared input moved too. After such a step is refused, the groups
    make one alone.
    """
    assert start.anchors is not None
    assert start.called is not None
    x, back = start.trial, np.where(blocks.moves_shared_input, start.called, start.trial)
    expected = given_shared(blocks, x, start.anchors).at(x[:, blocks.own])
    gain, miss = abs(given_shared(blocks, back, start.anchors).energy - expected), energy - expected
    taken, good = miss < _ACCEPTABLE * gain + _NEGLIGIBLE, miss < _GOOD * gain + _NEGLIGIBLE
    halving = 2 * (gain + _NEGLIGIBLE) / np.maximum(_squared_steps(blocks, x, start.anchors), TINY)
    damping, radius, holds = np.where(good, start.damping / 5, start.damping), start.radius, False
    if length := float(abs(x - back).max()):
        error = (miss.sum() - _NEGLIGIBLE * miss.size**0.5) / gain.sum()
        taken, holds = np.full_like(taken, error < _ACCEPTABLE), not error < _ACCEPTABLE
        radius = length / 3 if holds else min(1, max(radius, 2 * length)) if error < _GOOD else length / 1.5
    else:  # a poor step is damped even if it is taken, or a group and the shared coordinates may swing for ever
        damping = np.where(good, damping, np.fmax(4 * damping, halving))
    anchors = Anchors.concatenate([start.anchors, found]).picked(taken.astype(int), blocks.member)
    settled = (gain < _NEGLIGIBLE).all() and not start.holds
    start = replace(start, called=back if holds else x, anchors=anchors, damping=damping, radius=radius, holds=holds)
    return start, bool(settled)


MOST_STEPS = 60
_MOST_FAILURES = 3  # at a start's first points


def advanced(blocks: Blocks, start: Descent, calls: Points, *, frozen: bool) -> Descent:
    """With the calls at the trial's `difference_points`. If `frozen`, the shared coordinates stay."""
    x, found, steps = start.trial, _linearised(blocks, calls), start.steps + 1
    reached = given_shared(blocks, x, found)
    works = np.isfinite(reached.normal().energy)
    if start.anchors is not None:
        start, settled = _judged(blocks, start, found, np.where(works, reached.energy, np.inf))
    elif works.all():
        start, settled = replace(start, called=x, anchors=found), False
    else:  # towards the prior's centre, where a model is most likely to work
        trial = blocks.with_own(
            x if frozen or works.any() else x / 2, np.where(works[..., None], 1, 0.5) * x[:, blocks.own]
        )
        return replace(start, trial=trial, steps=steps, ended=steps >= _MOST_FAILURES)
    assert start.anchors is not None
    assert start.called is not None
    x, anchors = start.called, start.anchors
    if not frozen and len(blocks.shared):
        x = _shared_step(blocks, x, anchors, start.damping, 0 if start.holds else start.radius)
    trial, damping = _next_trial(blocks, x, anchors, start.damping)
    energy = float(marginal(blocks, trial, anchors, damping)[0])
    converged = settled and abs(energy - start.energy) < _NEGLIGIBLE * len(blocks.own) ** 0.5
    ended, fall = (
        converged or steps >= MOST_STEPS,
        max(start.energy - energy, start.fall / 2 if np.isfinite(start.fall) else 0),
    )
    return replace(
        start, trial=trial, damping=damping, energy=energy, fall=fall, steps=steps, ended=ended, converged=converged
    )
