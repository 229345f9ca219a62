"""Steady flow through a porous square whose log-permeability is a field, by finite volumes with an adjoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator

from steinray._builtins.arguments import finite, positive, whole
from steinray._errors import InputError
from steinray._models.inverse import InverseProblem
from steinray._models.priors.joint import Gaussian
from steinray._types import Array

_WELLS = 7  # along each side, an eighth of it apart
_TRUE_CELLS = 128  # of the mesh that makes the synthetic data


class _Flow:
    """The heads (n, n) in one field: 1 on the side before the first row, 0 past the last, and no flow elsewhere."""

    def __init__(self, field: Array) -> None:
        n = len(field)
        self._down, self._across = np.exp((field[1:] + field[:-1]) / 2), np.exp((field[:, 1:] + field[:, :-1]) / 2)
        self._inlet, self._outlet = 2 * np.exp(field[0]), 2 * np.exp(field[-1])  # half a cell from the side
        band = np.zeros((n + 1, n * n), order="F")
        band[0] = self._gathered(self._down, self._across, self._inlet, self._outlet).ravel()
        band[1], band[n, :-n] = -np.pad(self._across, ((0, 0), (0, 1))).ravel(), -self._down.ravel()
        self._factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.heads = u = self._solve(np.pad(self._inlet[None], ((0, n - 1), (0, 0))))
        # Through each face, towards the higher index, or out of the square.
        self._fluxes = -self._down * np.diff(u, axis=0), -self._across * np.diff(u, axis=1)
        self._losses = self._inlet * (u[0] - 1), self._outlet * u[-1]

    @staticmethod
    def _gathered(down: Array, across: Array, inlet: Array, outlet: Array, sign: int = 1) -> Array:
        """For each cell, the sum over its faces. `sign` is that of a face which comes before the cell."""
        total = np.zeros((len(inlet), len(inlet)))
        total[:-1] += down
        total[1:] += sign * down
        total[:, :-1] += across
        total[:, 1:] += sign * across
        total[0] += inlet
        total[-1] += outlet
        return total

    def _solve(self, sources: Array) -> Array:
        return cho_solve_banded((self._factor, True), sources.ravel(), check_finite=False).reshape(sources.shape)

    def tangent(self, change: Array) -> Array:
        """How the heads change with the field."""
        down, across = (change[1:] + change[:-1]) / 2, (change[:, 1:] + change[:, :-1]) / 2
        sides = self._losses[0] * change[0], self._losses[1] * change[-1]
        return -self._solve(self._gathered(self._fluxes[0] * down, self._fluxes[1] * across, *sides, sign=-1))

    def adjoint(self, weights: Array) -> Array:
        """The gradient in the field of Σ weights · heads."""
        p = self._solve(weights)
        down, across = self._fluxes[0] * np.diff(p, axis=0) / 2, self._fluxes[1] * np.diff(p, axis=1) / 2
        return self._gathered(down, across, -self._losses[0] * p[0], -self._losses[1] * p[-1])


class _Wells:
    """The heads at the wells, from the field's cosine coefficients. The Jacobian reuses the latest factorisation."""

    def __init__(self, cells: int, contrast: float) -> None:
        waves, centres = np.pi * np.arange(cells), np.arange(cells) + 0.5
        self._amplitudes = contrast * cells * 14 / (25 + np.add.outer(waves**2, waves**2))
        places = cells * np.arange(1, _WELLS + 1) / (_WELLS + 1)
        self._interpolation = np.maximum(0, 1 - abs(centres - places[:, None]))
        self._latest: tuple[Array, _Flow] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def _field(self, coefficients: Array) -> Array:
        return fft.idctn(self._amplitudes * coefficients.reshape(self._amplitudes.shape), norm="ortho")

    def _read(self, heads: Array) -> Array:
        return (self._interpolation @ heads @ self._interpolation.T).ravel()

    def _flow(self, p: Any) -> _Flow:
        x = p["x"] if isinstance(p, Mapping) else p
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = np.array(x), _Flow(self._field(x))
        return self._latest[1]

    def __call__(self, p: Any) -> Array:
        return self._read(self._flow(p).heads)

    def jacobian(self, p: Any) -> Any:
        flow, spread = self._flow(p), self._interpolation

        def adjoint(weights: Array) -> Array:
            by_field = flow.adjoint(spread.T @ weights.reshape(_WELLS, _WELLS) @ spread)
            return (self._amplitudes * fft.dctn(by_field, norm="ortho")).ravel()

        def tangent(change: Array) -> Array:
            return self._read(flow.tangent(self._field(change)))

        return LinearOperator((_WELLS**2, self._amplitudes.size), matvec=tangent, rmatvec=adjoint, dtype=float)


def darcy(
    *,
    cells: int = 32,
    noise: float = 0.01,
    contrast: float = 1,
    unknown_noise: bool = False,
    data: Sequence[float] | None = None,
) -> InverseProblem:
    """The log-permeability of a square of `cells` × `cells`, from the heads of a steady flow at 7 × 7 wells.

    x holds the field's cosine coefficients, row by row, with prior N(0, I). With a = 14 contrast / (25 + π²(j² + k²)),
    the field is `cells * scipy.fft.idctn(a * x.reshape(cells, cells), norm="ortho")`. The data come from one such field
    on 128 × 128 cells, with that much `noise`, unless `data` replaces them. With `unknown_noise`, the noise is the
    parameter sigma, with the prior halfnormal(0.1).
    """
    n, sd, contrast = whole("cells", cells, 8, 320), positive("noise", noise), positive("contrast", contrast)
    if contrast > 5:
        raise InputError(f"contrast must be at most 5, not {contrast:g}.")
    if not isinstance(unknown_noise, bool):
        raise InputError(f"unknown_noise must be true or false, not {unknown_noise!r:.40}.")
    if data is None:
        rng = np.random.default_rng(1)
        observed = _Wells(_TRUE_CELLS, contrast)(rng.standard_normal(_TRUE_CELLS**2)) + rng.normal(0, sd, _WELLS**2)
    elif len(observed := finite("data", data, (1,), "a list of 49 numbers")) != _WELLS**2:
        raise InputError(f"data must hold {_WELLS**2} numbers, not {len(observed)}.")
    wells, field = _Wells(n, contrast), Gaussian(0, precision=sparse.identity(n * n))
    if unknown_noise:
        return InverseProblem(
            wells, observed, {"x": field, "sigma": "halfnormal(0.1)"}, "sigma", jacobian=wells.jacobian
        )
    return InverseProblem(wells, observed, field, sd, jacobian=wells.jacobian)
