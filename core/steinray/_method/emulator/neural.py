"""A neural network of a simulator's outputs, for where more calls are at hand than kriging can take.

Kriging takes the cube of its nodes in time, and one kernel must suit all the outputs, everywhere. A network learns from
every call, and finds for itself which combinations of the inputs matter where. But nearly all those calls fit the data,
so it predicts a good fit in many a place that it has not seen. Kriging's slopes go on there, and give Û a floor.

It has no leave-one-out errors, so it serves only delayed acceptance, which is exact however wrong it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steinray._method.emulator.density import Emulator, Scales, emulated_points, from_logs, misfit_of, unbarred
from steinray._method.emulator.fit import HIGHEST_REFUTING, WORST_ERROR, scales_of, typical_height
from steinray._method.numerics import network
from steinray._method.numerics.linalg import TINY
from steinray._method.numerics.network import Network
from steinray._models.base import Description, Order, Points, Target
from steinray._records import record
from steinray._types import Array


@record("neural_emulator")
class NeuralEmulator:
    kriging: Emulator
    scales: Scales
    network: Network
    logged: Array  # (outputs,): the network gives the logarithm
    ceiling: float  # of Û. No chain goes above it, so the floor is not worth working out there
    error: float = np.nan  # the mean in U, at calls in the posterior that it was not trained on


_TRUST = 5  # how far the floor is below kriging's Û, which can be too high by about that in a tail


@dataclass(frozen=True)
class NeuralDensity:
    """exp(−Û) as a `Density`."""

    emulator: NeuralEmulator
    target: Target

    @property
    def description(self) -> Description:
        return self.target.description

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return [job(self.target) for job in jobs]

    def points(self, x: Array, order: Order) -> Points:
        points, kriging = self._of_network(x, order), unbarred(self.emulator.kriging, self.target)
        rows = np.flatnonzero(points.energy < self.emulator.ceiling)
        rows = rows[kriging.energy(x[rows]) - _TRUST > points.energy[rows]]
        floor = kriging.points(x[rows], order)
        return points.put(rows, replace(floor, energy=floor.energy - _TRUST))

    def _of_network(self, x: Array, order: Order) -> Points:
        scales, logged, rows = self.emulator.scales, self.emulator.logged, np.flatnonzero(np.isfinite(x).all(1))
        energy, gradient = np.full(len(x), np.inf), np.zeros_like(x)
        y, pull_back = self.emulator.network.linearised(scales.whiten(x[rows]))
        if order >= Order.GRADIENT:
            energy[rows], by_y, gradient[rows] = misfit_of(self.target, x[rows], y, logged)
            gradient[rows[:, None], scales.inputs] += scales.pull_back(x[rows], pull_back(by_y))
        else:
            energy[rows] = self.target.energy_given(x[rows], from_logs(y, logged))
        return emulated_points(x, energy, gradient, order)


_CEILING = 4  # typical heights
_HELD_OUT = 200  # calls, which give the error to about a fifth of itself
_WIDEST_LOG = 1  # a sd in the posterior. An output that ranges wider is often near 0, where its logarithm is wild


def fit(target: Target, rng: np.random.Generator, calls: Points, draws: Array, kriging: Emulator) -> NeuralEmulator:
    """`draws` show roughly where the posterior lies. The further a call is above it, the less it counts."""
    calls = calls.take(np.unique(calls.x, axis=0, return_index=True)[1])
    height = (calls.energy - calls.energy.min()) / typical_height(calls.x.shape[1])
    inside = rng.permutation(np.flatnonzero(height < 2))
    held = inside[: min(_HELD_OUT, len(inside) // 10 + 1)]
    rows = np.setdiff1d(np.flatnonzero(height < HIGHEST_REFUTING), held)
    logged = (calls.predicted[height < HIGHEST_REFUTING] > 0).all(0)
    logged[logged] = np.log(calls.predicted[inside][:, logged]).std(0) < _WIDEST_LOG
    y = np.log(calls.predicted, out=calls.predicted.copy(), where=logged & (calls.predicted > 0))
    mean, units = y[inside].mean(0), _sensitivities(target, calls.take(held), logged)
    # The outputs are linear in the last hidden layer, so they can have no more components than it has units.
    basis = np.linalg.svd((y[inside] - mean) * units, full_matrices=False)[2][: network.WIDTH]
    scores = (y - mean) * units @ basis.T  # in sds of the noise
    size, scales = max(float(scores[inside].std()), 1), scales_of(target.description, draws, warp=True)
    trained = network.regression(
        rng, scales.whiten(calls.x[rows]), scores[rows] / size, size / np.maximum(height[rows], 1)
    )
    ceiling = calls.energy.min() + _CEILING * typical_height(calls.x.shape[1])
    emulator = NeuralEmulator(kriging, scales, trained.followed_by(size * basis / units, mean), logged, ceiling)
    errors = abs(NeuralDensity(emulator, target).points(calls.x[held], Order.VALUE).energy - calls.energy[held])
    return replace(emulator, error=float(np.minimum(errors, WORST_ERROR).mean()))


_SENSED = 16  # calls
_LEAST_SENSITIVITY = 1e-6  # of the greatest


def _sensitivities(target: Target, calls: Points, logged: Array) -> Array:
    """The root of the curvature of U in each output, or in its logarithm: one over its noise."""
    squares = []
    for x, predicted in zip(calls.x[:_SENSED], calls.predicted, strict=False):
        root = target.linearised(x[None], predicted[None]).weigh(np.diag(np.where(logged, predicted, 1))[None])[0]
        squares.append((np.nan_to_num(root) ** 2).sum(0))
    roots = np.sqrt(np.mean(squares, 0))
    return np.asarray(np.maximum(roots, max(_LEAST_SENSITIVITY * roots.max(), TINY)))
