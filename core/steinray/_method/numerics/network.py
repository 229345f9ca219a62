"""A small neural network: a multilayer perceptron with SiLU units, and its training."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from steinray._records import record
from steinray._types import Array


@record("layer")
class Layer:
    matrix: Array  # (inputs + 1, outputs). The last row is the bias

    def __call__(self, inputs: Array) -> Array:
        return np.asarray(inputs @ self.matrix[:-1] + self.matrix[-1])


@record("network")
class Network:
    layers: tuple[Layer, ...]  # the last has no SiLU

    def forward(self, z: Array) -> tuple[Array, list[Array], list[Array]]:
        """The outputs; and for backpropagation, each layer's inputs and each hidden layer's slopes."""
        inputs, slopes = [z], []
        for layer in self.layers[:-1]:
            total = layer(inputs[-1])
            gate = 0.5 + 0.5 * np.tanh(0.5 * total)  # the logistic function, several times as fast as `expit`
            inputs.append(total * gate)
            slopes.append(gate + inputs[-1] * (1 - gate))
        return self.layers[-1](inputs[-1]), inputs, slopes

    def backward(self, slopes: list[Array], by_outputs: Array) -> list[Array]:
        """A gradient in the outputs, as one in each layer's sums."""
        gradients = [by_outputs]
        for layer, slope in zip(self.layers[:0:-1], slopes[::-1], strict=True):
            gradients.append(gradients[-1] @ layer.matrix[:-1].T * slope)
        return gradients[::-1]

    def linearised(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The outputs, and a function that takes a gradient in them to one in z."""
        outputs, _, slopes = self.forward(z)
        return outputs, lambda by_outputs: self.backward(slopes, by_outputs)[0] @ self.layers[0].matrix[:-1].T

    def followed_by(self, matrix: Array, offset: Array) -> "Network":
        """The network whose outputs are these, times `matrix`, plus `offset`."""
        last = self.layers[-1].matrix @ matrix
        last[-1] += offset
        return Network((*self.layers[:-1], Layer(last)))


_MOMENTUM, _MEMORY = 0.95, 0.98  # the decays of the gradients' mean, and of their squares'
_BASIS_EVERY = 20  # steps
_EPSILON = 1e-8


class _Soap:
    """Adam, in the eigenvectors of one layer's gradients' covariances (Vyas and others, 2024).

    On a smooth function it reaches about half of Adam's error, in the same time.
    """

    def __init__(self, matrix: Array) -> None:
        self._mean, self._squares, self._steps = np.zeros_like(matrix), np.zeros_like(matrix), 0
        self._covariances = [np.zeros((size, size), matrix.dtype) for size in matrix.shape]
        self._bases: list[Array] = []

    def direction(self, gradient: Array) -> Array:
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - _MEMORY) * (side @ side.T - covariance)
        if self._steps < _BASIS_EVERY or not self._steps % _BASIS_EVERY:
            self._bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        (left, right), self._steps = self._bases, self._steps + 1
        self._squares += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._squares)
        size = np.sqrt(self._squares / (1 - _MEMORY**self._steps)) + _EPSILON
        return np.asarray(left @ (left.T @ self._mean @ right / size) @ right.T)


WIDTH = 48  # of a hidden layer
_RATE, _WARM_UP = 0.01, 50  # the rate rises over that many steps, and falls in a line to 0
_FIRST_OUTPUTS = 0.1  # their size. From larger ones, training takes longer

# Random inputs, in float32 for speed; and the gradient of their loss, as a function of the outputs.
Batch: TypeAlias = tuple[Array, Callable[[Array], Array]]


def trained(rng: np.random.Generator, sizes: Sequence[int], batch: Callable[[], Batch], steps: int) -> Network:
    """`sizes` are of the inputs, each hidden layer and the outputs. Inputs and outputs should be of about unit size."""
    matrices = [(rng.standard_normal((a + 1, b)) / np.sqrt(a)).astype(np.float32) for a, b in pairwise(sizes)]
    matrices[-1][:-1] *= _FIRST_OUTPUTS
    network, optimisers = Network(tuple(map(Layer, matrices))), [_Soap(matrix) for matrix in matrices]
    for step in range(steps):
        (z, by_outputs), rate = batch(), _RATE * min(1, (step + 1) / _WARM_UP) * (1 - step / steps)
        outputs, inputs, slopes = network.forward(z)
        by_sums = network.backward(slopes, by_outputs(outputs))
        for matrix, optimiser, given, by_sum in zip(matrices, optimisers, inputs, by_sums, strict=True):
            matrix -= rate * optimiser.direction(np.vstack([given.T @ by_sum, by_sum.sum(0)]))
    return Network(tuple(Layer(matrix.astype(float)) for matrix in matrices))


_DEPTH, _STEPS, _BATCH = 4, 10_000, 256  # some seconds, whatever the number of points
_QUADRATIC = 0.1  # a weighted error. The loss is linear past it, so that no wild point can spoil the fit
_LARGEST = 1e6  # of any number, so that float32 holds an error's square


def regression(rng: np.random.Generator, z: Array, y: Array, weights: Array) -> Network:
    """From z to y. Each point's error is multiplied by its weight."""
    z, y, weights = (each.clip(-_LARGEST, _LARGEST).astype(np.float32) for each in (z, y, weights[:, None]))

    def by_outputs(rows: Array, outputs: Array) -> Array:
        errors = (outputs - y[rows]) * weights[rows]
        return np.asarray(errors * weights[rows] / np.sqrt(_QUADRATIC**2 + (errors**2).sum(1, keepdims=True)))

    def batch() -> Batch:
        rows = rng.integers(len(z), size=_BATCH)
        return z[rows], partial(by_outputs, rows)

    return trained(rng, [z.shape[1], *[WIDTH] * _DEPTH, y.shape[1]], batch, _STEPS)
