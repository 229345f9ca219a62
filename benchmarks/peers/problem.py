"""A case of `benchmarks.cases`, in the forms that other samplers take. All work on steinray's unconstrained scale."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import cases
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray._types import Array

POSTERIORDB = ("kidiq", "earnings", "collinear", "ar5", "lynx_hare", "eight_schools", "diamonds")
CASES = tuple(cases.BLACK_BOXES)
WITH_PRIOR = tuple(case for case in CASES if case not in POSTERIORDB)  # the others are bare densities


class Problem:
    """On posteriordb, `model` is the JAX density, with its derivatives. Elsewhere it is the black box itself."""

    def __init__(self, case: str) -> None:
        self.case, self.has_prior = case, case in WITH_PRIOR
        self.black_box, self.reference = cases.BLACK_BOXES[case]
        self.model = cases.CASES[case]() if case in POSTERIORDB else self.black_box()
        self.target = self.model._target()
        self.layout, self.dimension = self.target.description.layout, self.target.description.dimension

    @property
    def prices(self) -> list[int]:
        """Model calls for a value, with a gradient, and with curvature, by steinray's own finite differences."""
        d = self.dimension
        return list(self.target.description.calls_per_point) if self.has_prior else [1, 1 + 2 * d, 1 + d + d * d]

    def log_density(self, x: Array) -> Array:
        return -self.target.evaluate(x, Order.VALUE, None, CallLog())[0].energy

    def log_likelihood(self, x: Array) -> Array:
        """Of a case with a prior, which is standard normal on this scale."""
        return self.log_density(x) + (x * x + np.log(2 * np.pi)).sum(1) / 2

    def traceable(self) -> Callable[[Any], Any]:
        """The log density of one point, for JAX. The posteriordb cases have real and positive parameters only."""
        import jax
        import jax.numpy as jnp

        jax.config.update("jax_enable_x64", True)
        positive = np.flatnonzero(self.target.to_user(np.zeros((1, self.dimension)))[0] == 1)

        def log_density(x: Any) -> Any:
            x = jnp.asarray(x)
            return self.model._logp(self.layout.split(x.at[positive].set(jnp.exp(x[positive])))) + x[positive].sum()

        probe = np.linspace(-1, -0.5, self.dimension)
        np.testing.assert_allclose(jax.jit(log_density)(probe), self.log_density(probe[None])[0], rtol=1e-9)
        return log_density

    def values(self, x: Array) -> Array:
        """(..., d), on the user's scale."""
        with np.errstate(all="ignore"):
            return self.target.to_user(x.reshape(-1, self.dimension)).reshape(x.shape)

    def draws(self, x: Array) -> dict[str, Array]:
        return self.layout.split(self.values(x).reshape(-1, self.dimension))
