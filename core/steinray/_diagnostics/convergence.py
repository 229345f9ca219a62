"""Convergence diagnostics, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) and in ArviZ.

Unless it says otherwise, a function takes draws of shape (parameters, chains, draws), and gives a number for each.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.special import gammaincinv, ndtri

from steinray._types import Array


def _split(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Φ⁻¹ of the ranks, with Blom's offsets. Ties, which every rejected move makes, share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size, scores = flat.shape[1], np.empty_like(flat)
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))
    for row, out in zip(flat, scores, strict=True):
        _, where, counts = np.unique(row, return_inverse=True, return_counts=True)
        out[:] = table[2 * np.cumsum(counts) - counts - 1][where]
    return scores.reshape(draws.shape)


def _rhat(halves: Array) -> Array:
    length = halves.shape[2]
    within = halves.var(2, ddof=1).mean(1)
    return np.sqrt(halves.mean(2).var(1, ddof=1) / within + (length - 1) / length)


def _ess(halves: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    count, chains, length = halves.shape
    means = halves.mean(2)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means[:, :, None], padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    within, total = autocovariance[:, :1] * length / (length - 1), autocovariance[:, 0] + means.var(1, ddof=1)
    rho = 1 - (within - autocovariance) / total[:, None]
    rho[:, 0] = 1
    most = max(0, (length - 3) // 2)
    even = rho[:, : 2 * most + 1 : 2]
    pairs = even + rho[:, 1 : 2 * most + 2 : 2]
    last = np.minimum((np.cumprod(pairs > 0, axis=1) > 0).sum(1), most)
    summed = np.where(np.arange(most + 1) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(1)
    last_even, last_pair = even[np.arange(count), last], pairs[np.arange(count), last]
    time = 2 * summed - 1 + np.where((last_even > 0) | (last_pair >= 0), last_even, 0)
    size = chains * length
    return np.where(total == 0, size, size / np.maximum(time, 1 / np.log10(size)))


def rhat(draws: Array) -> Array:
    """Rank-normalised split R-hat: the larger of that of the draws and of their distances from the median."""
    halves = _split(draws)
    folded = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def esjd(draws: Array, counted: Array | None = None) -> Array:
    """The expected squared jump distance (Pasarica and Gelman, 2010), scaled so that independent draws give 1.

    It is of the normal scores of the draws, or of their distances from the median, whichever is less.
    `counted` (chains, draws − 1) picks the transitions.
    """
    counted = np.ones_like(draws[0, :, 1:], bool) if counted is None else counted
    both = _normal_scores(draws), _normal_scores(abs(draws - np.median(draws, axis=(1, 2), keepdims=True)))
    return np.min([(np.diff(scores)[:, counted] ** 2).mean(1) / scores.var((1, 2)) / 2 for scores in both], 0)


def ess_bulk(draws: Array) -> Array:
    return _ess(_normal_scores(_split(draws)))


def ess_tail(draws: Array) -> Array:
    low, high = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(_ess(_split(1.0 * (draws <= low))), _ess(_split(1.0 * (draws <= high))))


def mean_error(draws: Array) -> Array:
    """The Monte Carlo standard error of the mean."""
    return draws.std((1, 2), ddof=1) / np.sqrt(_ess(_split(draws)))


def by_scattered_draws(values: Array, chains: Array) -> tuple[float, float]:
    """The Monte Carlo error of the mean, and the bulk ESS, of one quantity (n,) at any draws of the `chains` (n,).

    The chains are independent, so the spread of their sums gives a mean's variance, whichever draws were picked.
    """
    values, chains = values[np.isfinite(values)], chains[np.isfinite(values)]
    if (count := len(np.unique(chains))) < 2:
        return np.nan, np.nan
    if not np.ptp(values):
        return 0.0, len(values)

    def variance_of_mean(each: Array) -> float:
        return (np.bincount(chains, each - each.mean()) ** 2).sum() * count / (count - 1) / len(each) ** 2

    scores = _normal_scores(values[None])[0]
    least = scores.var(ddof=1) / len(scores)  # draws picked at random do no better than independent ones
    return variance_of_mean(values) ** 0.5, scores.var(ddof=1) / max(variance_of_mean(scores), least)


def _squares(draws: Array) -> Array:
    centred = draws - draws.mean((1, 2), keepdims=True)
    return (centred / abs(centred).max((1, 2), keepdims=True)) ** 2


def ess_sd(draws: Array) -> Array:
    return _ess(_split(_squares(draws)))


def relative_sd_error(draws: Array) -> Array:
    """The Monte Carlo standard error of the sd, as a share of the sd."""
    squares = _squares(draws)
    return squares.std((1, 2)) / squares.mean((1, 2)) / 2 / np.sqrt(ess_sd(draws))


def tail_index(draws: Array) -> Array:
    """Hill's index of (x − mean)². When it is large, `relative_sd_error` is too hopeful.

    The tail is the largest 3√N of N values, as in Pareto-smoothed importance sampling.
    """
    squares = _squares(draws).reshape(len(draws), -1)
    count = min(int(3 * squares.shape[1] ** 0.5), squares.shape[1] // 2)
    return _hill(squares, count)


def _hill(values: Array, count: int) -> Array:
    top = np.log(np.partition(values, -count, axis=1)[:, -count:])
    return (top.sum(1) - count * top.min(1)) / (count - 1)


_RISK = 0.001  # that a bound is too low by chance


def far_tail_index(draws: Array) -> Array:
    """An upper bound on that index at the tail's very end, from the quarter of the chains that went furthest.

    A long shoulder looks heavy from within. This is small once many independent chains have seen where it ends.
    """
    count = max(2, draws.shape[1] // 4)
    return np.asarray(_hill(_squares(draws).max(2), count) * (count - 1) / gammaincinv(count - 1, _RISK))


_FEWEST_DRAWS = 4  # each half of a chain needs two for a variance
_NUMBERS_AT_ONCE = 2**19  # 4 MB, of which a statistic makes a dozen copies


def by_parameter(statistic: Callable[[Array], Array], window: Array) -> Array:
    """`statistic` of a window (draws, chains, parameters), a few parameters at a time to bound the memory."""
    length, chains, d = window.shape
    if length < _FEWEST_DRAWS:
        return np.full(d, np.nan)
    group = max(1, _NUMBERS_AT_ONCE // (length * chains))
    with np.errstate(all="ignore"):
        parts = [statistic(np.ascontiguousarray(window[:, :, i : i + group].T)) for i in range(0, d, group)]
    return np.concatenate(parts)
