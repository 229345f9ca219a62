"""How far a prediction is from the data: −log likelihood, with its slope and its Gauss-Newton weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from steinray._errors import InputError, suggestion
from steinray._models.calls import numbers
from steinray._models.priors import NamedPrior, Prior, covariance_factor
from steinray._types import Array

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Misfit:
    """−log likelihood at n points, for m observations and d parameters θ."""

    energy: Array  # (n,)
    slope: Array  # (n, m), with respect to the prediction
    weigh: Callable[[Array], Array]  # J (n, m, k) to R, so that RᵀR is the Gauss-Newton curvature
    # (n, 2, d): with respect to the noise's own parameters, the slope and the root of the diagonal curvature
    own: Array | None = None


class Likelihood(ABC):
    """It sees the observed entries of the data only."""

    names: frozenset[str] = frozenset()  # parameters that belong to the noise

    @abstractmethod
    def misfit(self, predicted: Array, values: Array) -> Misfit:
        """`predicted` is (n, m), and `values` (n, d) is on the user's scale."""


def _independent(data: Array, predicted: Array, sd: Array) -> tuple[Misfit, Array]:
    sd = np.ascontiguousarray(np.broadcast_to(sd, predicted.shape))
    residual = (predicted - data) / sd
    energy = (residual**2 / 2 + np.log(sd) + _LOG_ROOT_TAU).sum(1)
    return Misfit(energy, residual / sd, lambda jacobian: jacobian / sd[:, :, None]), residual


class _KnownSd(Likelihood):
    def __init__(self, data: Array, sd: Array, names: frozenset[str]) -> None:
        self._data, self._sd, self.names = data, sd, names

    def misfit(self, predicted: Array, values: Array) -> Misfit:
        return _independent(self._data, predicted, self._sd)[0]


class _UnknownSd(Likelihood):
    """Observation i has the sd in column `columns[i]` of θ."""

    def __init__(self, data: Array, name: str, columns: Array) -> None:
        self._data, self._columns, self.names = data, columns, frozenset([name])

    def misfit(self, predicted: Array, values: Array) -> Misfit:
        misfit, residual = _independent(self._data, predicted, values[:, self._columns])
        columns, first, count = np.unique(self._columns, return_index=True, return_counts=True)
        squares = np.add.reduceat(residual**2, first, axis=1)
        own = np.zeros((len(values), 2, values.shape[1]))
        own[:, 0, columns] = (count - squares) / values[:, columns]
        # Fisher's 2m / σ² alone makes Newton steps stall far from the fit.
        own[:, 1, columns] = np.sqrt(2 * np.maximum(count, squares)) / values[:, columns]
        return Misfit(misfit.energy, misfit.slope, misfit.weigh, own)


class _Correlated(Likelihood):
    def __init__(self, data: Array, covariance: Array) -> None:
        factor = covariance_factor("noise", covariance)
        self._data = data
        self._whiten = solve_triangular(factor, np.eye(len(data)), lower=True)
        self._constant = np.log(np.diag(factor)).sum() + len(data) * _LOG_ROOT_TAU

    def misfit(self, predicted: Array, values: Array) -> Misfit:
        residual = self._whiten @ (predicted - self._data)[:, :, None]
        energy = (residual[:, :, 0] ** 2).sum(1) / 2 + self._constant
        return Misfit(energy, (self._whiten.T @ residual)[:, :, 0], lambda jacobian: self._whiten @ jacobian)


def build_likelihood(noise: Any, data: Array, prior: Prior) -> Likelihood:
    """The likelihood that `noise` describes, for flat `data` in which NaN marks a missing value."""
    seen, m = ~np.isnan(data), len(data)
    names: frozenset[str] = frozenset()
    if isinstance(noise, str):
        if not isinstance(prior, NamedPrior):
            raise InputError(f"noise={noise!r} names a parameter, so prior must be a dict that holds it.")
        if noise in prior.laws:
            return _UnknownSd(data[seen], noise, _sd_columns(noise, prior, m)[seen])
        if noise not in prior.fixed:
            raise InputError(f"noise: prior has no {noise!r}. {suggestion(noise, [*prior.laws, *prior.fixed])}")
        names, noise = frozenset([noise]), prior.fixed[noise]
    spread = numbers("noise", noise)
    if spread.shape == (m, m) and not names:
        return _Correlated(data[seen], spread[np.ix_(seen, seen)])
    if spread.shape not in ((), (1,), (m,)):
        raise InputError(
            f"noise must be one sd, {m} sds or a ({m}, {m}) covariance, to match data. Its shape is {spread.shape}."
        )
    sd = np.broadcast_to(spread, m)[seen]
    if (bad := ~(np.isfinite(sd) & (sd > 0))).any():
        raise InputError(f"noise: a sd must be positive and finite, not {sd[bad][0]}.")
    return _KnownSd(data[seen], sd, names)


def _sd_columns(name: str, prior: NamedPrior, m: int) -> Array:
    law, part = prior.laws[name], prior.layout.slices[name]
    if (law.lowest() < 0).any():
        raise InputError(f"prior[{name!r}] allows a negative noise sd. Use a positive law, such as 'halfnormal(1)'.")
    if law.shape not in ((), (1,), (m,)):
        raise InputError(f"prior[{name!r}] is the noise, so it holds one sd or {m}. Its shape is {law.shape}.")
    return np.broadcast_to(np.arange(part.start, part.stop), m)
