"""The help that some peers are given for free: the modes, and the curvature there."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from benchmarks import cases
from benchmarks.peers.problem import Problem
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray._types import Array

PRIOR_STARTS = 16


@dataclass(frozen=True)
class Laplace:
    """A mixture of the Gaussians mode + factor · N(0, I). The heaviest is first."""

    modes: Array
    factors: Array
    weights: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which = rng.choice(len(self.weights), count, p=self.weights)
        return self.modes[which] + (self.factors[which] @ rng.standard_normal((count, self.modes.shape[1], 1)))[..., 0]

    @property
    def sds(self) -> Array:
        """(modes, d): of each coordinate."""
        return np.linalg.norm(self.factors, axis=2)

    def unwhiten(self, z: Array) -> Array:
        return self.modes[0] + z @ self.factors[0].T


def _descend(problem: Problem, start: Array) -> tuple[float, Array, Array]:
    """U, the point and the curvature, at the optimum that `start` leads to."""

    @functools.lru_cache(1)
    def at(x: tuple[float, ...]) -> tuple[float, Array, Array]:
        scale = np.full(len(x), 1e-6)  # short differences, so that the optimum is sharp
        points, _, curvature = problem.target.evaluate(np.array([x]), Order.CURVATURE, scale, CallLog())
        return points.energy[0], points.gradient[0], curvature[0]

    found = minimize(
        lambda x: at(tuple(x))[:2],
        start,
        jac=True,
        hess=lambda x: at(tuple(x))[2],
        method="trust-exact",
        options={"maxiter": 300, "max_trust_radius": 2},
    )
    return found.fun, found.x, at(tuple(found.x))[2]


@functools.cache
def laplace(problem: Problem) -> Laplace:
    """Descends from the reference's mean, and from draws of the prior too if there is one."""
    if problem.case.startswith("cosmology") and problem.case != problem.reference:
        return laplace(Problem(problem.reference))  # the same posterior as a simulator, which has no roughness
    known = cases.reference(problem.reference)
    starts = problem.target.from_user(np.array([[known.get(label, (0.0,))[0] for label in problem.layout.labels]]))
    starts[~np.isfinite(starts)] = 0  # a positive parameter that the reference knows by another name
    if problem.has_prior:
        starts = np.r_[starts, np.random.default_rng(0).standard_normal((PRIOR_STARTS, problem.dimension))]
    kept: list[tuple[float, Array, Array]] = []
    for energy, x, curvature in sorted((_descend(problem, start) for start in starts), key=lambda found: found[0]):
        if not kept or (energy < kept[0][0] + 5 and all((x - y) @ a @ (x - y) > 4 for _, y, a in kept)):
            kept.append((energy, x, curvature))
    energies, modes, curvatures = map(np.array, zip(*kept, strict=True))
    weights = softmax(-energies - np.linalg.slogdet(curvatures)[1] / 2)
    order = np.argsort(-weights)
    return Laplace(modes[order], np.linalg.cholesky(np.linalg.inv(curvatures))[order], weights[order])
