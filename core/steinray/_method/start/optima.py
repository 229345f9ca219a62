"""The optima that the search found, with their Laplace approximations."""

import numpy as np

from steinray._method.numerics.linalg import ScaledEigen
from steinray._models.base import Description
from steinray._records import record
from steinray._types import Array

_SD_WITH_NO_OPTIMUM = 2  # on the unconstrained scale. It is about the range in which Stan starts its chains


@record("optima")
class Optima:
    """The distinct optima, lowest U first, with the share of the mass that Laplace's method gives each."""

    x: Array  # (k, d)
    values: Array  # on the user's scale
    hessians: Array  # (k, d, d)
    mass: Array  # (k,)

    @classmethod
    def none(cls, description: Description) -> "Optima":
        d = description.dimension
        return cls(np.empty((0, d)), np.empty((0, description.layout.size)), np.empty((0, d, d)), np.empty(0))

    def conditional_sd(self) -> Array | None:
        """Of each coordinate, at the heaviest optimum."""
        return np.diag(self.hessians[self.mass.argmax()]) ** -0.5 if len(self.x) else None

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """From the mixture of the Laplace approximations. There may be none: a funnel has no usable optimum."""
        noise = rng.standard_normal((count, self.x.shape[1]))
        if not len(self.x):
            return _SD_WITH_NO_OPTIMUM * noise
        eigen, chosen = ScaledEigen.of(self.hessians), rng.choice(len(self.x), count, p=self.mass)
        for k in np.unique(chosen):
            scaled = noise[chosen == k] / np.sqrt(eigen.values[k])
            noise[chosen == k] = self.x[k] + scaled @ eigen.vectors[k].T / eigen.size[k]
        return noise
