"""Regression by a Bayesian neural network."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._builtins.arguments import finite, positive, whole
from steinray._errors import InputError
from steinray._models.inverse import InverseProblem
from steinray._models.priors.joint import Gaussian
from steinray._types import Array

_MOST_WEIGHTS, _MOST_JACOBIAN_ENTRIES = 10_000, 20_000_000


@dataclass(frozen=True)
class Network:
    """ReLU layers, then one linear output. The vector holds each layer's weights (in, out), then its biases."""

    inputs: Array
    widths: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum((a + 1) * b for a, b in itertools.pairwise(self.widths))

    def _run(self, x: Array) -> tuple[list[Array], list[Array], Array]:
        """Each layer's weights, each layer's input, and the output."""
        weights: list[Array] = []
        signals, signal, start = [], self.inputs, 0
        for a, b in itertools.pairwise(self.widths):
            layer, start = x[start : start + (a + 1) * b].reshape(a + 1, b), start + (a + 1) * b
            signals.append(np.maximum(signal, 0) if weights else signal)
            weights.append(layer[:-1])
            signal = signals[-1] @ layer[:-1] + layer[-1]
        return weights, signals, signal[:, 0]

    def __call__(self, x: Array) -> Array:
        return self._run(x)[2]

    def jacobian(self, x: Array) -> Array:
        weights, signals, _ = self._run(x)
        rows = len(self.inputs)
        blocks, gradient = [], np.ones((rows, 1))
        for weight, signal in zip(weights[::-1], signals[::-1], strict=True):
            blocks += [gradient, (signal[:, :, None] * gradient[:, None, :]).reshape(rows, -1)]
            gradient = gradient @ weight.T * (signal > 0)
        return np.hstack(blocks[::-1])


def neural_network(
    inputs: Any, targets: Any, *, hidden: Sequence[int] = (50, 50), prior_sd: float = 1.0, noise: float = 1.0
) -> InverseProblem:
    """A ReLU network that predicts `targets` (m,) from `inputs` (m, k). Standardise the inputs first.

    Every weight and bias has the prior N(0, prior_sd²), and `noise` is the sd of the errors. To predict at new
    inputs, build the same network on them and pass it to `predict`.
    """
    table = finite("inputs", inputs, (1, 2), "a table with a row for each observation")
    table, values = table.reshape(len(table), -1), finite("targets", targets, (1,), "a list of numbers")
    if len(values) != len(table):
        raise InputError(f"inputs has {len(table)} rows, but there are {len(values)} targets.")
    if not isinstance(hidden, list | tuple) or len(hidden) > 8:
        raise InputError(f"hidden must be a list of at most 8 layer widths, not {hidden!r:.40}.")
    network = Network(table, (table.shape[1], *(whole("hidden", width, 1, 1000) for width in hidden), 1))
    if network.size > _MOST_WEIGHTS or network.size * len(table) > _MOST_JACOBIAN_ENTRIES:
        raise InputError(
            f"The network may have {_MOST_WEIGHTS:,} weights, and {_MOST_JACOBIAN_ENTRIES:,} weights × rows. "
            f"It has {network.size:,} weights and {len(table):,} rows."
        )
    prior = Gaussian(np.zeros(network.size), sd=positive("prior_sd", prior_sd))
    return InverseProblem(network, values, prior, positive("noise", noise), jacobian=network.jacobian)
