"""Levenberg-Marquardt steps for every group at once, and for the shared coordinates with the groups integrated out.

The joint density has no useful maximum: it grows without bound as a population's sd shrinks. So the shared coordinates
descend on Laplace's approximation of their marginal, which costs no call.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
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
    refusals: Array  # (1, G): of the group's steps, in a row
    anchors: Anchors | None = None  # until the first call that works
    energy: float = np.inf  # of the shared coordinates
    steps: int = 0
    ended: bool = False
    converged: bool = False
    starts: int = 1  # that have merged into it

    @classmethod
    def at(cls, x: Array, groups: int) -> "Descent":
        return cls(x[None], np.zeros((1, groups)), np.zeros((1, groups), int))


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


def _shared_step(blocks: Blocks, x: Array, anchors: Anchors, damping: Array) -> Array:
    """At most one prior sd in each coordinate."""
    first, p = x[0, blocks.shared], len(blocks.shared)

    def objective(shared: Array) -> tuple[float, Array]:
        points = np.repeat(x, 1 + p, 0)
        points[:, blocks.shared] = shared + _DIFFERENCE * np.eye(1 + p, p, -1)
        energy = np.nan_to_num(marginal(blocks, points, anchors, damping), nan=_HUGE, posinf=_HUGE)
        return energy[0], (energy[1:] - energy[0]) / _DIFFERENCE

    options = {"maxfun": _EVALUATIONS, "maxls": 8, "ftol": 1e-7}
    found = minimize(objective, first, jac=True, method="L-BFGS-B", bounds=np.c_[first - 1, first + 1], options=options)
    x = x.copy()
    x[0, blocks.shared] = found.x
    return x


def _squared_steps(blocks: Blocks, x: Array, anchors: Anchors) -> Array:
    """From each group's anchor to x, in its inputs."""
    offsets = blocks.inputs(blocks.prior.to_user(x))[:, blocks.reach] - anchors.inputs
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
_MOST_REFUSALS = 3  # then a step is taken anyway, since the shared inputs may have left the group's anchor behind
MOST_STEPS = 40
_MOST_FAILURES = 3  # at a start's first points


def advanced(blocks: Blocks, start: Descent, calls: Points, *, frozen: bool) -> Descent:
    """With the calls at the trial's `difference_points`. If `frozen`, the shared coordinates stay."""
    x, found, steps = start.trial, _linearised(blocks, calls), start.steps + 1
    reached = given_shared(blocks, x, found)
    works = np.isfinite(reached.normal().energy)
    if start.anchors is None and not works.all():
        # Towards the prior's centre, where a model is most likely to work.
        back = np.where(works[..., None], 1, 0.5) * x[:, blocks.own]
        trial = blocks.with_own(x if frozen or works.any() else x / 2, back)
        return replace(start, trial=trial, steps=steps, ended=steps >= _MOST_FAILURES)
    anchors, damping, refusals, settled = found, start.damping, start.refusals, False
    if start.anchors is not None:
        model = given_shared(blocks, x, start.anchors)
        expected = model.at(x[:, blocks.own])
        gain, miss = abs(model.energy - expected), np.where(works, reached.energy - expected, np.inf)
        taken = works & ((miss < 0.9 * gain + _NEGLIGIBLE) | (refusals >= _MOST_REFUSALS) & (not frozen))
        good = miss < 0.3 * gain + _NEGLIGIBLE
        halving = 2 * (gain + _NEGLIGIBLE) / np.maximum(_squared_steps(blocks, x, start.anchors), TINY)
        damping = np.where(good, damping / 5, np.where(taken, damping, np.fmax(4 * damping, halving)))
        anchors = Anchors.concatenate([start.anchors, found]).picked(taken.astype(int), blocks.member)
        refusals, settled = np.where(taken, 0, refusals + 1), bool((gain < _NEGLIGIBLE).all())
    if not frozen and len(blocks.shared):
        x = _shared_step(blocks, x, anchors, damping)
    trial, damping = _next_trial(blocks, x, anchors, damping)
    energy = float(marginal(blocks, trial, anchors, damping)[0])
    converged = settled and abs(energy - start.energy) < _NEGLIGIBLE * len(blocks.own) ** 0.5
    astray = abs(trial[:, blocks.shared]).max(initial=0) > 2 * PLAUSIBLE_PRIOR_SDS + steps
    ended = bool(converged or steps >= MOST_STEPS or astray)
    return Descent(trial, damping, refusals, anchors, energy, steps, ended, converged, start.starts)
