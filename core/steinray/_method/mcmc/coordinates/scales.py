"""Finding the few coordinates on which the curvature of the others depends, by forward selection."""

import numpy as np

from steinray._method.numerics.linalg import TINY
from steinray._types import Array

_MOST_SCALES = 6  # the functions of the map's basis grow as their square
_WORTH_A_SCALE = 0.1  # a sum of variances: one log sd that varies by a third, or ten that vary by a tenth
_BY_CHANCE = 2  # times the variance that a regression explains of pure noise
_WILD = 0.03  # of the values at each end are brought in, so that a few far points cannot choose


def _tamed(columns: Array) -> Array:
    columns = columns.clip(*np.quantile(columns, [_WILD, 1 - _WILD], axis=0))
    return columns - columns.mean(0)


def _explained(powers: Array, targets: Array) -> Array:
    """The variance of each column of `targets` that orthonormal `powers` explain, beyond what chance would."""
    chance = _BY_CHANCE * powers.shape[1] * targets.var(0)
    return np.maximum(0, ((powers.T @ targets) ** 2).sum(0) - chance) / len(targets)


def _best(explained: Array, chosen: list[int]) -> int | None:
    """`explained[j, i]` is what j explains of i. It is worth more to explain several coordinates than one entirely."""
    gains = np.log1p(np.nan_to_num(explained))
    np.fill_diagonal(gains, 0)
    gains[chosen], gains[:, chosen] = 0, 0
    totals, room = gains.sum(1), len(chosen) < min(_MOST_SCALES, len(gains) - 1)
    return int(totals.argmax()) if room and totals.max() > _WORTH_A_SCALE else None


def candidates(x: Array, hessians: Array) -> list[Array]:
    """Sets of scales: those that change the others' conditional sds, those that bend their means, and both."""
    sizes = np.sqrt(np.maximum(abs(np.einsum("nii->ni", hessians)), TINY))
    ranks = x.argsort(0).argsort(0) / len(x) - 0.5
    powers = [np.linalg.qr(np.vander(column, 3, increasing=True))[0][:, 1:] for column in ranks.T]
    bends = np.array(
        [_explained(each, _tamed(hessians[:, :, j] / sizes) * x[:, j].std()) for j, each in enumerate(powers)]
    )
    log_sizes, funnel, ridge = _tamed(np.log(sizes)), list[int](), list[int]()
    while (best := _best(np.array([_explained(each, log_sizes) for each in powers]), funnel)) is not None:
        funnel.append(best)
        log_sizes = log_sizes - powers[best] @ (powers[best].T @ log_sizes)
    while (best := _best(bends, ridge)) is not None:
        ridge.append(best)
    both = funnel.copy()
    while (best := _best(bends, both)) is not None:
        both.append(best)
    return [np.array(each) for each in sorted({tuple(sorted(each)) for each in (funnel, ridge, both) if each})]
