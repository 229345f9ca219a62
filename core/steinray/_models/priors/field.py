"""A normal vector with correlated entries, as one parameter of a prior."""

from collections.abc import Callable

import numpy as np

from steinray._models.priors.distributions import Distribution
from steinray._models.priors.roots import Root
from steinray._types import Array


def _by_row(product: Callable[[Array], Array], rows: Array) -> Array:
    """A row of zeros needs no product, and one that is not finite is kept from the user's operator as it is."""
    flat = np.array(rows, float).reshape(-1, rows.shape[-1])
    for row in np.flatnonzero(np.isfinite(flat).all(1) & flat.any(1)):
        flat[row] = product(flat[row])
    return flat.reshape(rows.shape)


class Field(Distribution):
    """θ = mean + L z. `implicit` says that L was given in a form that is meant for long vectors."""

    def __init__(self, mean: Array, root: Root, *, implicit: bool) -> None:
        self.shape, self.implicit, self._mean, self._root = mean.shape, implicit, mean, root

    def to_user(self, z: Array) -> Array:
        return self._mean + _by_row(self._root.times, z)

    def from_user(self, values: Array) -> Array:
        return _by_row(self._root.solve, values - self._mean)

    def derivative(self, z: Array, values: Array) -> Array:
        """Not L itself, but a diagonal with its determinant. That serves densities, and `pull_back` serves the rest."""
        return np.full(z.shape, np.exp(self._root.log_determinant / self._root.size))

    def pull_back(self, jacobian: Array) -> Array:
        """Derivatives (..., size) by θ, as derivatives by z."""
        return _by_row(self._root.transposed, jacobian)
