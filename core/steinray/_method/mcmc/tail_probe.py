"""The tail probe: whether a window's draws reach as far as the posterior does.

Chains can agree, and mix quickly, inside a region at which all their proposals wrongly end. R-hat and ESS cannot see
that, but the model can. Shift a tail's outermost draws outwards, past the last of them. The mean of exp(−ΔU) is then an
importance estimate of the mass out there, as a share of the tail's own, and it should be slight.

The other coordinates follow the trend of the draws. A narrow ridge may bend just where they end, and stop the chains
for that very reason, so a second try follows its crest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from steinray._diagnostics import convergence
from steinray._diagnostics.criteria import Window
from steinray._method.evaluation.density import Density
from steinray._method.mcmc import crest
from steinray._models.base import Order, Points
from steinray._types import Array

_PROBES, _MOST_TAILS = 24, 4  # points for each tail, and tails. Together they fit in a round of the default width


@dataclass(frozen=True)
class _Tail:
    coordinate: int
    rows: Array  # of the draws that are shifted
    side: Array  # rows of the outer third of the draws, whose trend the shift follows
    last: float  # the outermost draw's place
    distance: float  # of the shift
    share: float  # of all the draws, that lie within that distance of the last
    excess: float  # the tail's mean distance from where it starts, in sds
    by_chance: float  # the most mass that the draws could well have missed by chance


_Path = Callable[[Array], Array]  # from values of a tail's coordinate to whole points


def _trend(x: Array, tail: _Tail) -> _Path:
    """A parabola through the tail's side of the draws."""
    side = x[tail.side]
    centre, unit = side[:, tail.coordinate].mean(), side[:, tail.coordinate].std()

    def powers(column: Array) -> Array:
        return np.vander((column - centre) / unit, 3)

    parabola = np.linalg.lstsq(powers(side[:, tail.coordinate]), side - side.mean(0), rcond=None)[0]
    return lambda column: side.mean(0) + powers(column) @ parabola


_KNOTS = np.linspace(-1, 1, 5)  # of a crest, in shifts from the last draw
_BENT = 1  # a fall in U from the trend to the crest. With less, the first try was as good
_NEGLIGIBLE = 8  # a rise in U along the crest, from the last draw to the next knot


def _through(tail: _Tail, knots: Array) -> _Path:
    curve = PchipInterpolator(_KNOTS, knots)
    return lambda column: curve((column - tail.last) / tail.distance)


def _crests(density: Density, x: Array, energy: Array, tails: list[_Tail]) -> list[tuple[_Tail, _Path]]:
    """Of the tails whose ridge leaves the trend, and goes on."""
    starts, covariances, found = [], [], []
    for tail in tails:
        trend, side = _trend(x, tail), x[tail.side]
        across = side - trend(side[:, tail.coordinate])
        starts.append(trend(tail.last + tail.distance * _KNOTS))
        covariances += [across.T @ across / len(across)] * len(_KNOTS)
    floor = energy.mean() - x.shape[1] - _BENT
    ends, least, falls = crest.descend(density, np.concatenate(starts), covariances, floor)
    for tail, rows in zip(tails, np.arange(len(ends)).reshape(len(tails), -1), strict=True):
        last, after = least[rows[_KNOTS >= 0][:2]]
        if falls[rows].max() > _BENT and after < last + _NEGLIGIBLE:
            found.append((tail, _through(tail, ends[rows])))
    return found


_LOG_ODDS = 3  # independent draws miss a mass m with probability exp(−m ESS), and exp(−3) is one run in twenty
_TAIL_IN_CHANCES, _LARGEST_TAIL = 4, 0.1  # a tail holds this many times that mass, so that it has a dozen draws or more
_ABRUPT = 0.25  # a mean excess, in sds, that only a cut-off tail has. That of a normal's last 1% is 0.34
_LEAST_SHIFT = 0.4  # sds. A shorter shift would not tell a wall from a tail that goes on
_MOST_FITTED = 8000  # draws, which bounds the time of fitting the parabola


def _abrupt_tails(x: Array, coordinate: int, ess: float) -> list[_Tail]:
    """Those of this coordinate's two tails that end abruptly."""
    (total, d), column = x.shape, x[:, coordinate]
    by_chance = (_LOG_ODDS + math.log(2 * d)) / min(ess, total)  # in any of the 2d tails
    count, order, tails = math.ceil(min(_TAIL_IN_CHANCES * by_chance, _LARGEST_TAIL) * total), np.argsort(column), []
    for outermost in (order, order[::-1]):
        start = column[outermost[count]]
        excess = abs(column[outermost[:count]].mean() - start) / column.std()
        if 0 < excess < _ABRUPT:
            width = max(abs(column[outermost[0]] - start), _LEAST_SHIFT * column.std())
            inside = int((abs(column - column[outermost[0]]) <= width).sum())
            rows = outermost[np.unique(((np.arange(_PROBES) + 0.5) * inside / _PROBES).astype(int))]
            side = outermost[: total // 3 : math.ceil(total / 3 / _MOST_FITTED)].copy()
            distance = math.copysign(width, column[outermost[0]] - start)
            tails.append(
                _Tail(coordinate, rows, side, column[outermost[0]], distance, inside / total, excess, by_chance)
            )
    return tails


# A rise in U, and a share of a tail's tries. A normal's tail rises by half as much, and a ridge's side by far more.
_STEEP, _SOME = 6, 0.2
_TREND_ERROR = 170  # times d, over the draws fitted: what a parabola's own error can add to U, so far past them
_LARGEST_WEIGHT = 2  # so that no one point decides
_MOST_MISSED = 0.04  # of any coordinate's variance: 2% of its sd, which is within the Monte Carlo error


def _tried(
    density: Density, x: Array, energy: Array, paths: list[tuple[_Tail, _Path]]
) -> tuple[Array, Points, list[_Tail]]:
    """As `probe`, in one round, and the tails that fell steeply. A draw moves as its path does, which keeps volume."""
    moved = [
        x[tail.rows] + path(x[tail.rows, tail.coordinate] + tail.distance) - path(x[tail.rows, tail.coordinate])
        for tail, path in paths
    ]
    tried, start, (beyond, missed) = density.points(np.concatenate(moved), Order.VALUE), 0, np.zeros((2, x.shape[1]))
    steep = []
    for (tail, _), shifted in zip(paths, moved, strict=True):
        rises, start = tried.energy[start : start + len(tail.rows)] - energy[tail.rows], start + len(tail.rows)
        weights = np.exp(np.minimum(-rises, math.log(_LARGEST_WEIGHT)))
        if (rises > _STEEP + _TREND_ERROR * x.shape[1] / len(tail.side)).mean() > _SOME:
            steep.append(tail)
        if tail.share * weights.mean() > tail.by_chance:
            beyond[tail.coordinate] += tail.share * weights.mean()
            missed += tail.share * weights @ ((shifted - x.mean(0)) / x.std(0)) ** 2 / len(weights)
    return beyond * (missed.max() > _MOST_MISSED), tried, steep


def probe(density: Density, window: Window, *, crests: bool = True) -> tuple[Array, Points | None]:
    """The mass beyond the draws in each coordinate, or 0 where it is slight; and the points that were tried.

    It costs a round only if some tail ends abruptly, and up to six more for the `crests` of those that fall steeply.
    """
    draws, x, energy = np.array(window.x), np.concatenate(window.x), np.concatenate(window.energy)
    ess = convergence.by_parameter(convergence.ess_bulk, draws)
    tails = [tail for k in np.flatnonzero(ess > 0) for tail in _abrupt_tails(x, int(k), ess[k])]
    if not (tails := sorted(tails, key=lambda tail: tail.excess)[:_MOST_TAILS]):
        return np.zeros(x.shape[1]), None
    beyond, tried, steep = _tried(density, x, energy, [(tail, _trend(x, tail)) for tail in tails])
    if crests and steep and x.shape[1] > 1 and not beyond.any() and (paths := _crests(density, x, energy, steep)):
        beyond, more, _ = _tried(density, x, energy, paths)
        tried = Points.concatenate([tried, more])
    return beyond, tried
