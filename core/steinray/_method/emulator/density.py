"""The emulator, and its approximation Û of U.

A simulator's outputs are interpolated, since they are far smoother than U, and its prior and noise stay exact.
Otherwise the log-likelihood or the log density is. Each group of modes has a patch of its own, with its own scales.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from steinray._method.numerics import gaussian_process, rbf
from steinray._method.numerics.gaussian_process import Shape
from steinray._method.numerics.linalg import dot, squared_distances
from steinray._models.base import Description, Order, Points, Target
from steinray._records import record
from steinray._types import Array

_CACHED = 2**17  # entries of the kernel that are worked on at a time: 1 MB, which stays in the processor's cache
_EDGE = 1e-15  # of an interval. Nearer to its end, the warp cannot be undone


def emulated_coordinates(description: Description) -> Array:
    """Those that are interpolated over. A simulator's outputs do not depend on its noise."""
    return description.model_inputs if description.outputs else np.arange(description.dimension)


@record("emulator_scales")
class Scales:
    """From a point x to the whitened inputs z = (warp(x[inputs]) − mean) inverseᵀ.

    The warp takes a bounded parameter back to its interval. A model is smooth up to the bound there, where on the
    unconstrained scale it flattens out.
    """

    inputs: Array
    warped: Array  # (k,)
    probit: bool  # the warp is Φ, and otherwise expit
    mean: Array
    inverse: Array

    def warp(self, x: Array) -> Array:
        u = x[:, self.inputs]
        u[:, self.warped] = (ndtr if self.probit else expit)(u[:, self.warped])
        return u

    def whiten(self, x: Array) -> Array:
        return (self.warp(x) - self.mean) @ self.inverse.T

    def pull_back(self, x: Array, by_z: Array) -> Array:
        """A gradient in z, as one in x[inputs]."""
        gradient = by_z @ self.inverse
        gradient[:, self.warped] *= self._slope(x[:, self.inputs[self.warped]])
        return gradient

    def _slope(self, t: Array) -> Array:
        return np.asarray(np.exp(-t * t / 2) / np.sqrt(2 * np.pi) if self.probit else expit(t) * expit(-t))

    @property
    def log_volume(self) -> float:
        """In x, of a unit cube of z at the centre."""
        centre = (ndtri if self.probit else logit)(self.mean[self.warped].clip(_EDGE, 1 - _EDGE))
        return -float(np.log(np.diag(self.inverse)).sum() + np.log(self._slope(centre)).sum())


@record("emulator_patch")
class Patch:
    scales: Scales
    shape: Shape
    features: Array  # (k, k): the kernel's argument is z @ features
    nodes: Array  # (n, k), as z
    weights: Array  # (n + terms, outputs): of a kernel on each node, and then of the trend
    logged: Array  # (outputs,): the logarithm is interpolated
    errors: Array  # (n,): in U at each node, had it been left out
    error: float  # their mean, over the posterior
    failed: Array  # (f, k), as z: points at which the model failed. So does Û, wherever one is nearer than any node
    reach: float  # past this distance from every node, Û is made to rise, so that it invents no mode

    def distances(self, z: Array, to: Array | None = None) -> tuple[Array, Array]:
        """To the nearest node, or the nearest of `to`; and which that is."""
        squares = squared_distances(z, self.nodes if to is None else to)
        nearest = squares.argmin(1)
        return np.sqrt(abs(squares[np.arange(len(z)), nearest])), nearest


@record("emulator")
class Emulator:
    patches: tuple[Patch, ...]

    @property
    def error(self) -> float:
        """The mean leave-one-out error in U, in the worst patch."""
        return max(patch.error for patch in self.patches)

    def owners(self, x: Array) -> Array:
        """The patch that each point belongs to."""
        return owners([patch.scales for patch in self.patches], x)

    def predictions(self, x: Array) -> Array:
        """A simulator's outputs at each point, if those are what is interpolated."""
        owner, predicted = self.owners(x), np.empty((len(x), len(self.patches[0].logged)))
        for number, patch in enumerate(self.patches):
            z, (n, k) = patch.scales.whiten(x[owner == number]), patch.nodes.shape
            kernel = rbf.kernel(z @ patch.features, patch.nodes @ patch.features, gaussian=patch.shape.gaussian)[0]
            y = np.hstack([kernel, gaussian_process.trend(z, len(patch.weights) > n + 1 + k)]) @ patch.weights
            predicted[owner == number] = from_logs(y, patch.logged)
        return predicted


def owners(scales: Sequence[Scales], x: Array) -> Array:
    """Whose normal approximation is densest at each point.

    By distance alone, a wide patch would take the flanks of a narrow one within it, where its own checks never land.
    """
    if len(scales) == 1:
        return np.zeros(len(x), int)
    energies = [dot(z := each.whiten(x), z) / 2 + each.log_volume for each in scales]
    return np.nan_to_num(energies, nan=np.inf).argmin(0)


def energy_from(target: Target, x: Array, z: Array, y: Array, logged: Array) -> Array:
    """U, from the interpolated values y. Those of a density are what it adds to the known part, and to ‖z‖²/2."""
    if target.description.outputs:
        return target.energy_given(x, from_logs(y, logged))
    return y[:, 0] + dot(z, z) / 2 + target.known_energy(x)[0]


def from_logs(y: Array, logged: Array) -> Array:
    return np.exp(y, out=y.copy(), where=logged)


def _with_gradients(target: Target, x: Array, z: Array, y: Array, logged: Array) -> tuple[Array, Array, Array, Array]:
    """As `energy_from`, with its partial gradients in y, z and x."""
    if not target.description.outputs:
        known, by_x = target.known_energy(x)
        return y[:, 0] + dot(z, z) / 2 + known, np.ones_like(y), z, by_x
    energy, by_y, by_x = misfit_of(target, x, y, logged)
    return energy, by_y, np.zeros_like(z), by_x


def misfit_of(target: Target, x: Array, y: Array, logged: Array) -> tuple[Array, Array, Array]:
    """A simulator's U, with its partial gradients in y and x."""
    predicted = from_logs(y, logged)
    energy, by_predicted, by_x = target.misfit(x, predicted)
    return energy, np.where(logged, predicted, 1) * by_predicted, by_x


def emulated_points(x: Array, energy: Array, gradient: Array, order: Order) -> Points:
    """With whatever is not finite made harmless."""
    finite = np.isfinite(energy) & np.isfinite(gradient).all(1)
    energy, gradient = np.where(finite, energy, np.inf), np.where(finite[:, None], gradient, 0)
    return Points(x, x[:, :0], energy, gradient, finite & (order >= Order.GRADIENT), x[:, :0])


LOW_BARRIER = 0.04  # it lets a ridge run on several sds further past the nodes, where the emulator says that it does
_STEEPENING = 3  # sds. From there the barrier grows as a fourth power, so that no extrapolated trend can outrun it


@dataclass(frozen=True)
class EmulatedDensity:
    """exp(−power × Û) as a `Density`, where the prior and the noise are at hand.

    With `patch`, it is zero outside that one. With `overstep`, it goes that many sds past where the model is thought to
    fail. `barrier` scales the rise of Û past the emulator's reach.
    """

    emulator: Emulator
    target: Target
    power: float = 1
    patch: int | None = None
    overstep: float = 0
    barrier: float = 1

    @property
    def description(self) -> Description:
        return self.target.description

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return [job(self.target) for job in jobs]

    def energy(self, x: Array) -> Array:
        """Û itself, whatever the power."""
        return replace(self, power=1).points(x, Order.VALUE).energy

    def points(self, x: Array, order: Order) -> Points:
        energy, gradient = np.full(len(x), np.inf), np.zeros_like(x)
        owner = np.where(np.isfinite(x).all(1), self.emulator.owners(x), -1)
        for number, patch in enumerate(self.emulator.patches):
            own = np.flatnonzero(owner == number) if self.patch in (None, number) else np.empty(0, int)
            size = max(1, _CACHED // len(patch.nodes))
            for start in range(0, len(own), size):
                rows = own[start : start + size]
                energy[rows], gradient[rows] = self._in_patch(patch, x[rows], order >= Order.GRADIENT)
        return emulated_points(x, self.power * energy, self.power * gradient, order)

    def _in_patch(self, patch: Patch, x: Array, with_gradient: bool) -> tuple[Array, Array]:
        z, (n, k) = patch.scales.whiten(x), patch.nodes.shape
        t, nodes, on_nodes, on_trend = z @ patch.features, patch.nodes @ patch.features, *np.split(patch.weights, [n])
        kernel, fall, scale = rbf.kernel(t, nodes, gaussian=patch.shape.gaussian)
        y = kernel @ on_nodes + gaussian_process.trend(z, len(on_trend) > 1 + k) @ on_trend
        unbarred = not self.barrier and np.isinf(self.overstep)  # then no distance to a node is needed
        gap, nearest = (np.zeros(len(z)), np.zeros(len(z), int)) if unbarred else patch.distances(z)
        past = np.maximum(0, gap - patch.reach)
        barrier = self.barrier * past**2 * (1 + (past / _STEEPENING) ** 2)
        if len(patch.failed):
            barrier[patch.distances(z, patch.failed)[0] + 2 * self.overstep < gap] = np.inf
        if not with_gradient:
            return energy_from(self.target, x, z, y, patch.logged) + barrier, np.zeros_like(x)
        energy, by_y, by_z, gradient = _with_gradients(self.target, x, z, y, patch.logged)
        fall *= by_y @ on_nodes.T
        by_z = by_z + scale * (fall @ nodes - (fall @ np.ones((n, 1))) * t) @ patch.features.T
        by_z += gaussian_process.trend_gradient(z, by_y @ on_trend.T)
        slope = 2 * self.barrier * past * (1 + 2 * (past / _STEEPENING) ** 2)
        by_z += (slope / np.maximum(gap, patch.reach))[:, None] * (z - patch.nodes[nearest])
        gradient[:, patch.scales.inputs] += patch.scales.pull_back(x, by_z)
        return energy + barrier, gradient


def unbarred(emulator: Emulator, target: Target) -> EmulatedDensity:
    """With no walls and no barrier. An exact move may be rejected far from the nodes, but must be able to try there."""
    return EmulatedDensity(emulator, target, overstep=np.inf, barrier=0)
