"""Stopping the starts that can show nothing new: those in a better one's basin, and those that will stay too high."""

from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np

from steinray._method.start.coverage import MATTERS, ONE_MODE
from steinray._method.start.thrifty.gauss_newton import GaussNewtonStart
from steinray._method.start.thrifty.quadratic import QuadraticStart
from steinray._models.base import Target
from steinray._types import Array

Start: TypeAlias = GaussNewtonStart | QuadraticStart

# A squared distance, by the curvature of both starts. Far from an optimum that is little more than the prior's, and
# says nothing of a mode's width.
_NEAR = 0.01


def _are_near(start: Start, better: Start) -> bool:
    offset = (start.point.x - better.point.x)[0]
    curvatures = [each.curvature for each in (start, better) if each.curvature is not None]
    limit = ONE_MODE if better.status != "active" or better.decrement < 1 else _NEAR
    return better.curvature is not None and all(offset @ each @ offset < limit for each in curvatures)


_FEWEST_ROUNDS = 4  # before a start is given up. Until then its U says more of where it began than of where it will end
_OPTIMISM = 3  # times the fall that a start's own model predicts, which a curved valley makes too small
_STRETCH, _PATIENCE = 8, 5  # steps; and a start is waited for if this many more stretches like its last would do


def _is_hopeless(start: Start, ceiling: float) -> bool:
    return len(start.trail) >= _FEWEST_ROUNDS and bool(start.point.energy[0] - _OPTIMISM * start.fall > ceiling)


def _crawls(start: Start, best: float) -> bool:
    """At its pace, it would not come low enough to matter."""
    rounds, energy = _STRETCH * start.rounds_per_step, start.point.energy[0]
    return len(start.trail) >= rounds and bool(energy - _PATIENCE * (start.trail[-rounds] - energy) > best + MATTERS)


def pruned(target: Target, given: list[Start], moved: Collection[int], ceiling: float) -> tuple[Start, ...]:
    """Two starts are compared only if one has just `moved`. `ceiling` is the highest U that is worth reaching."""
    starts: list[Any] = given.copy()  # which are all of one kind
    kept: list[int] = []
    best = min((start.point.energy[0] for start in starts), default=np.inf)
    for number in np.argsort([start.point.energy[0] for start in starts], kind="stable").tolist():
        start = starts[number]
        if start.status in ("merged", "abandoned"):
            continue
        others = kept if number in moved else [each for each in kept if each in moved]
        same = (each for each in others if _are_near(start, starts[each]) or start.shares_basin(target, starts[each]))
        if (leader := next(same, None)) is not None:
            starts[number] = start.ended("merged", leader)
        elif start.status == "active" and (_is_hopeless(start, ceiling) or _crawls(start, best)):
            starts[number] = start.ended("abandoned")
        else:
            if start.status == "active" and isinstance(start, QuadraticStart):
                ended = {each: starts[each] for each in kept if starts[each].status != "active"}
                starts[number] = start.looking_for_hill(target, ended)
            kept.append(number)
    return tuple(starts)


def reached_by(starts: tuple[Start, ...], among: tuple[int, ...] | None = None) -> Array:
    """How many starts have ended at each: of all, or of those whose numbers are given."""
    ends = np.array([start.leader if start.status == "merged" else n for n, start in enumerate(starts)], int)
    for _ in range(len(starts).bit_length()):
        ends = ends[ends]
    return np.bincount(ends if among is None else ends[list(among)], minlength=len(starts))
