"""Fields with known posteriors. The tests use them too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu

import steinray as sr
from steinray._types import Array


@dataclass(frozen=True)
class LinearField:
    """A Gaussian Markov random field on a grid, seen at some of its points."""

    precision: Any
    observe: Any
    data: Array
    noise: float

    @classmethod
    def on_grid(cls, rows: int, columns: int, observations: int, noise: float = 0.05) -> "LinearField":
        along = [sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in (columns, rows)]
        d, rng = rows * columns, np.random.default_rng(0)
        precision = sparse.csc_array(sparse.kronsum(*along) + 25 / d * sparse.eye_array(d))
        observe = sparse.eye_array(d, format="csr")[rng.choice(d, observations, replace=False)]
        covariance = observe @ splu(precision).solve(observe.T.toarray()) + noise**2 * np.eye(observations)
        return cls(precision, observe, np.linalg.cholesky(covariance) @ rng.standard_normal(observations), noise)

    def model(self) -> sr.InverseProblem:
        observe, prior = self.observe, sr.Gaussian(0, precision=self.precision)
        return sr.InverseProblem(
            lambda x: observe @ x, self.data, prior, self.noise, jacobian=lambda x: aslinearoperator(observe)
        )

    def moments(self, functionals: Array) -> tuple[Array, Array]:
        """The posterior's mean and sd of each row of `functionals` times the field."""
        factor = splu(sparse.csc_array(self.precision + self.observe.T @ self.observe / self.noise**2))
        solved = factor.solve(functionals.T)
        return self.observe.T @ self.data @ solved / self.noise**2, np.sqrt((functionals.T * solved).sum(0))

    def directions(self, count: int) -> dict[str, Array]:
        """Functionals that the data inform, and others that are independent of the data under the prior."""
        seen, rng = self.observe.toarray(), np.random.default_rng(1)
        spread, others = splu(self.precision).solve(seen.T), rng.standard_normal((count, seen.shape[1]))
        points = sparse.eye_array(seen.shape[1], format="csr")[rng.choice(seen.shape[1], count, replace=False)]
        unseen = others - np.linalg.solve(seen @ spread, (others @ spread).T).T @ seen
        return {"informed": seen[:count], "uninformed": unseen, "single points": points.toarray()}


def errors(draws: Array, mean: Array, sd: Array) -> tuple[float, float]:
    """The worst error of a mean, in sds, and the worst relative error of a sd."""
    return float(abs((draws.mean(0) - mean) / sd).max()), float(abs(draws.std(0) / sd - 1).max())


def leading(draws: Array) -> Array:
    """The first 6 × 6 cosine coefficients, of draws (..., cells²) of the built-in `darcy`."""
    cells = round(draws.shape[-1] ** 0.5)
    return draws.reshape(*draws.shape[:-1], cells, cells)[..., :6, :6].reshape(*draws.shape[:-1], 36)
