"""Whether a window's draws reach as far as the posterior does.

Chains can agree, and mix briskly, inside a region that all their proposals wrongly end at. R-hat and ESS cannot see
that, but the model can. Shift a tail's outermost draws outwards, past the last of them: the mean of exp(−ΔU) is the
mass out there, as a share of the tail's own. It should be slight.
"""

import math
from dataclasses import dataclass

import numpy as np

from steinray._method import diagnostics
from steinray._method.judging import Window
from steinray._method.rounds import Rounds
from steinray._models.base import Order, Points
from steinray._types import Array

_PROBES, _MOST_TAILS, _MOST_FITTED = 24, 4, 8000
_ABRUPT = 0.25  # sds: a tail's mean excess over its start. That of a normal law's last 1% is 0.34
_LEAST_WIDTH = 0.4  # sds
_MOST_MISSED = 0.04  # of any coordinate's variance


@dataclass(frozen=True)
class _Tail:
    coordinate: int
    rows: Array  # of the draws that are probed
    side: Array  # rows of the outer third
    distance: float
    share: float  # of all the draws
    excess: float
    chance: float  # the most mass that the draws could well have missed by chance


def _shifted(x: Array, side: Array, coordinate: int, distance: float) -> Array:
    """The other coordinates follow a parabola that is fitted to `side`. Such a shear keeps volume."""
    centre, unit = side[:, coordinate].mean(), side[:, coordinate].std()

    def powers(column: Array) -> Array:
        return np.vander((column - centre) / unit, 3)

    parabola = np.linalg.lstsq(powers(side[:, coordinate]), side - side.mean(0), rcond=None)[0]
    shifted: Array = x + (powers(x[:, coordinate] + distance) - powers(x[:, coordinate])) @ parabola
    return shifted


def _tails(x: Array, coordinate: int, ess: float) -> list[_Tail]:
    """Those of this coordinate's two that end abruptly."""
    (total, d), column = x.shape, x[:, coordinate]
    chance = (3 + math.log(2 * d)) / min(ess, total)  # one run in twenty misses as much, in some of its 2d tails
    count, order, tails = math.ceil(min(4 * chance, 0.1) * total), np.argsort(column), []
    for outermost in (order, order[::-1]):
        start = column[outermost[count]]
        excess = abs(column[outermost[:count]].mean() - start) / column.std()
        if 0 < excess < _ABRUPT:
            width = max(abs(column[outermost[0]] - start), _LEAST_WIDTH * column.std())
            inside = int((abs(column - column[outermost[0]]) <= width).sum())
            rows = outermost[np.unique(((np.arange(_PROBES) + 0.5) * inside / _PROBES).astype(int))]
            side = outermost[: total // 3 : math.ceil(total / 3 / _MOST_FITTED)].copy()
            distance = math.copysign(width, column[outermost[0]] - start)
            tails.append(_Tail(coordinate, rows, side, distance, inside / total, excess, chance))
    return tails


def probe(rounds: Rounds, window: Window) -> tuple[Array, Points | None]:
    """The mass beyond the draws in each coordinate, or 0 where it is slight; and the points that were tried.

    It costs a round only if some tail ends abruptly.
    """
    draws, x = np.array(window.x), np.concatenate(window.x)
    ess, beyond = diagnostics.by_parameter(diagnostics.ess_bulk, draws), np.zeros(x.shape[1])
    tails = [tail for k in np.flatnonzero(ess > 0) for tail in _tails(x, int(k), ess[k])]
    if not (tails := sorted(tails, key=lambda tail: tail.excess)[:_MOST_TAILS]):
        return beyond, None
    moved = [_shifted(x[tail.rows], x[tail.side], tail.coordinate, tail.distance) for tail in tails]
    tried = rounds.points(np.concatenate(moved), Order.VALUE)
    energy, start, missed = np.concatenate(window.energy), 0, np.zeros(x.shape[1])
    for tail, shifted in zip(tails, moved, strict=True):
        rises, start = tried.energy[start : start + len(tail.rows)] - energy[tail.rows], start + len(tail.rows)
        weights = np.exp(np.minimum(-rises, math.log(2)))  # capped, so that no one point decides
        if tail.share * weights.mean() > tail.chance:
            beyond[tail.coordinate] += tail.share * weights.mean()
            missed += tail.share * weights @ ((shifted - x.mean(0)) / x.std(0)) ** 2 / len(weights)
    return beyond * (missed.max() > _MOST_MISSED), tried
