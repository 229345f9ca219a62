"""Central differences of a bare density, with steps that find each coordinate's own scale."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from steinray._types import Array

# (points, the row of x that each serves) -> the values or the gradients there.
Function: TypeAlias = Callable[[Array, Array], Array]
# (rows, axes, steps) -> the first and second differences of U there.
Probe: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]

_TRIES = 10
_CURVE = 1e-3  # the second difference aimed at: a step of about 0.03 conditional sds


def _moved(x: Array, rows: Array, axes: Array, steps: Array) -> Array:
    moved = x[rows]
    moved[np.arange(len(rows)), axes] += steps
    return moved


def _find_steps(probe: Probe, x: Array, energy: Array, scale: Array | None, fixed: float | None) -> Array:
    """Steps (n, d) whose second differences stand clear of rounding, yet are small. The last probe used them."""
    n, d = x.shape
    rows, axes = np.indices((n, d)).reshape(2, -1)
    if fixed is not None:
        probe(rows, axes, np.full(n * d, fixed))
        return np.full((n, d), fixed)
    steps = np.full((n, d), 1e-3) if scale is None else np.tile(np.sqrt(_CURVE) * scale, (n, 1))
    least = 1e-13 * abs(x) + 1e-300
    steps, ceiling = np.maximum(steps, least), np.full((n, d), np.inf)
    # A U that float32 holds exactly was probably computed in it, and needs far longer steps.
    clear = np.where(energy.astype(np.float32) == energy, 1e-4, 1e-7)
    aim = np.maximum(_CURVE, clear * abs(energy))
    steep = np.maximum(0.3, 3 * np.sqrt(clear) * abs(energy))
    for attempt in range(_TRIES):
        step = steps[rows, axes]
        first, second = probe(rows, axes, step)
        ratio = abs(second) / aim[rows]
        long = ~(ratio < 30) & (step > least[rows, axes])
        ceiling[rows[long], axes[long]] = step[long]
        short = (ratio < 1 / 30) & (abs(first) < steep[rows]) & (step < ceiling[rows, axes] / 30)
        again = long | short
        if not again.any() or attempt == _TRIES - 1:
            break
        factor = np.where(np.isfinite(ratio), np.clip(ratio**-0.5, 1e-4, 30), 1 / 30)
        step = np.clip(step * factor, least[rows, axes], ceiling[rows, axes] / 2)
        rows, axes = rows[again], axes[again]
        steps[rows, axes] = step[again]
    return steps


def from_values(
    energy_at: Function, x: Array, energy: Array, scale: Array | None, fixed: float | None, *, hessian: bool
) -> tuple[Array, Array | None]:
    """The gradient of U by 2d values a point, and its Hessian by d(d − 1) more."""
    n, d = x.shape
    first, second = np.empty((n, d)), np.empty((n, d))

    def probe(rows: Array, axes: Array, steps: Array) -> tuple[Array, Array]:
        up, down = energy_at(_moved(x, rows, axes, steps), rows), energy_at(_moved(x, rows, axes, -steps), rows)
        first[rows, axes], second[rows, axes] = (up - down) / 2, up + down - 2 * energy[rows]
        return first[rows, axes], second[rows, axes]

    steps = _find_steps(probe, x, energy, scale, fixed)
    if not hessian:
        return first / steps, None
    curve = np.zeros((n, d, d))
    curve[:, range(d), range(d)] = second
    for i in range(1, d):  # a row at a time: all the corners at once would take n d³ numbers
        shift = steps[:, None, :] * (np.eye(d)[:i] + np.eye(d)[i])
        rows = np.arange(n).repeat(i)
        up, down = (energy_at((x[:, None] + sign * shift).reshape(-1, d), rows).reshape(n, i) for sign in (1, -1))
        mixed = (up + down - 2 * energy[:, None] - second[:, i, None] - second[:, :i]) / 2
        curve[:, i, :i] = curve[:, :i, i] = np.where(np.isfinite(mixed), mixed, 0)  # a corner may lie beyond a wall
    return first / steps, curve / steps[:, :, None] / steps[:, None, :]


def from_gradients(
    gradient_at: Function, x: Array, energy: Array, gradient: Array, scale: Array | None, fixed: float | None
) -> Array:
    """The Hessian of U by 2d gradients a point."""
    n, d = x.shape
    hessian = np.empty((n, d, d))

    def probe(rows: Array, axes: Array, steps: Array) -> tuple[Array, Array]:
        change = gradient_at(_moved(x, rows, axes, steps), rows) - gradient_at(_moved(x, rows, axes, -steps), rows)
        hessian[rows, axes] = change / (2 * steps[:, None])
        return gradient[rows, axes] * steps, hessian[rows, axes, axes] * steps**2

    _find_steps(probe, x, energy, scale, fixed)
    return (hessian + hessian.swapaxes(1, 2)) / 2
