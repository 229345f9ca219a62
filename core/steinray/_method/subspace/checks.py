"""Convergence checks for very many numbers.

The usual checks apply in full to a few quantities: the misfit, the scalar parameters and the leading directions. Every
number of the field is checked too, with an allowance for the worst of so many, which would otherwise fail by chance.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._errors import listing
from steinray._layout import Layout
from steinray._method.numerics.linalg import dot
from steinray._method.optima import Optima
from steinray._method.subspace.informed import Subspace
from steinray._models.base import Description, Points
from steinray._records import record
from steinray._settings import Settings
from steinray._types import Array

_LEADING = 32  # directions. Later ones are nearer to the prior, and mix faster
_SCALAR, _MOST_SCALARS = 16, 64  # the numbers of a parameter that is no field, and of all such that are watched
_RISK = 0.01  # that some number of a field fails by chance, although all have the effective size that is asked for
_NUMBERS_AT_ONCE = 2**21
RIVAL = 1e-4  # a mass by Laplace's method, which in so many dimensions may well be a hundred times too small
_REACHED = 0.8  # of the way from the best optimum to another


def _scalars(layout: Layout) -> Array:
    parts = [np.arange(part.start, part.stop) for part in layout.slices.values() if part.stop - part.start <= _SCALAR]
    return np.concatenate([np.empty(0, int), *parts])[:_MOST_SCALARS]


def _rivals(optima: Optima) -> Array:
    return np.flatnonzero(optima.mass > RIVAL)[1:]


def axes(description: Description, subspace: Subspace) -> Array:
    """Unit vectors: those of the scalar parameters, and the leading directions."""
    scalars = _scalars(description.layout)
    units = np.zeros((len(scalars), description.dimension))
    units[np.arange(len(scalars)), scalars] = 1
    return np.r_[units, subspace.basis[subspace.noise : subspace.noise + _LEADING]]


def watched(description: Description, subspace: Subspace, optima: Optima, points: Points) -> Array:
    """The quantities (n, ·) that `labels` names.

    The last are the shares of the way from the best optimum to each rival, measured by the mean curvature.
    """
    basis, x, ways = subspace.basis, points.x, optima.x[_rivals(optima)] - optima.x[:1]
    normals = ways + (ways @ basis.T * subspace.eigenvalues) @ basis
    shares = (x - optima.x[0]) @ normals.T / dot(normals, ways) if len(ways) else x[:, :0]
    return np.c_[points.energy - dot(x, x) / 2, x @ axes(description, subspace).T, shares]


def labels(description: Description, subspace: Subspace, optima: Optima) -> Layout:
    scalars = [description.layout.labels[i] for i in _scalars(description.layout)]
    leading = [f"informed direction {i + 1}" for i in range(min(_LEADING, len(subspace.basis) - subspace.noise))]
    names = "the misfit", *scalars, *leading, *(f"the way to optimum {k + 1}" for k in _rivals(optima))
    return Layout(names, ((),) * len(names))


def diagnose(window: Window) -> Diagnosis:
    """Of the watched quantities. The misfit is skewed like a χ², and nobody needs its sd, so only its ranks count."""
    diagnosis = Diagnosis.of(replace(window, values=window.x, predicted=(), predicted_at=()))
    diagnosis.sd_error[0] = diagnosis.tail_index[0] = 0
    if not np.ptp(np.array(window.x)[:, :, 0]) > 1e-6:  # the data say nothing, and only rounding moves it
        diagnosis.rhat[0], diagnosis.ess[0] = 1, diagnosis.ess[1:].max()
    return diagnosis


def misses_a_rival(window: Window, optima: Optima) -> bool:
    count = len(_rivals(optima))
    return bool(count and (np.array(window.x)[:, :, -count:].max((0, 1)) < _REACHED).any())


@record("field_check")
class FieldCheck:
    """For each number, the variance between the means of half chains, as a share of the whole variance.

    It is the larger of those of two indicators: of lying above the median, and of lying far from it. Indicators are
    bounded, so with h half chains the estimate is χ² with h − 1 degrees of freedom, whatever the number's tails.
    """

    between: Array
    typical: float  # the median over the numbers, of the worse indicator
    halves: int
    length: int  # of each

    @classmethod
    def of(cls, window: Window) -> "FieldCheck":
        length, (n, size) = len(window) // 2, window.values[0].shape
        between, group = np.empty((2, size)), max(1, _NUMBERS_AT_ONCE // (2 * length * n))
        for part in (slice(start, start + group) for start in range(0, size, group)):
            draws = np.stack([rows[:, part].T for rows in window.values[-2 * length :]], 2).reshape(-1, 2 * n * length)
            centred = draws - np.median(draws, 1, keepdims=True)
            for out, flags in zip(
                between, (centred > 0, abs(centred) > np.median(abs(centred), 1)[:, None]), strict=True
            ):
                means = flags.reshape(len(draws), 2 * n, length).mean(2)
                share = means.mean(1)
                out[part] = means.var(1, ddof=1) / np.maximum(share * (1 - share), 1 / draws.shape[1])
        return cls(between.max(0), float(np.median(between, 1).max()), 2 * n, length)

    def _shortfalls(self, settings: Settings) -> tuple[Array, float]:
        """Of each number, and of the typical one. One limit stands for both the effective size and R-hat."""
        excess = settings.max_rhat**2 - 1 + 1 / self.length
        limit = min(self.halves / settings.min_ess, excess / (1 + excess))
        allowance = chdtri(self.halves - 1, _RISK / 2 / len(self.between)) / (self.halves - 1)
        return self.between / limit / allowance, self.typical / limit

    def shortfall(self, settings: Settings) -> float:
        """Roughly how many times longer the window must be. Up to 1, it passes."""
        each, typical = self._shortfalls(settings)
        return max(float(each.max()), typical)

    def reasons(self, settings: Settings, layout: Layout) -> list[str]:
        if self.shortfall(settings) <= 1:
            return []
        order = np.argsort(-self.between, kind="stable")
        worst = listing([layout.labels[i] for i in order[: max(1, int((self._shortfalls(settings)[0] > 1).sum()))]])
        return [
            f"The chains disagree on {worst}, by more than chance gives among {len(order):,} numbers: the effective "
            f"sample size is as low as {self.halves / self.between[order[0]]:.0f}. Use more particles or more rounds."
        ]
