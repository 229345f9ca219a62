"""The optima that the search found, with their Laplace approximations."""

import numpy as np
from scipy.special import logsumexp, softmax

from steinray._diagnostics.verdict import LIGHTEST, NO_MASS
from steinray._method.numerics.linalg import ScaledEigen, dot
from steinray._method.scouts import Scouts
from steinray._models.base import Description, Target
from steinray._records import record
from steinray._types import Array

OWN_TAIL = 50  # a squared distance. An optimum's tails, and the emulator's design, reach about 7 sds
_SD_WITH_NO_OPTIMUM = 2  # on the unconstrained scale. It is about the range in which Stan starts its chains


@record("optima")
class Optima:
    """The distinct optima, lowest U first, with the share of the mass that Laplace's method gives each."""

    x: Array  # (k, d)
    values: Array  # on the user's scale
    hessians: Array  # (k, d, d)
    mass: Array  # (k,)
    converged: Array | None = None  # (k,). Otherwise the search could go no lower there. None stands for all
    energy: Array | None = None  # (k,): U. This and the next are not known of a checkpoint of format 1
    starts: Array | None = None  # (k,): how many reached each
    complete: bool = True  # otherwise the search made its most starts, and they were still finding new optima
    log_density: Array | None = None  # (k,), on the user's scale
    scouts: Scouts | None = None

    @classmethod
    def none(cls, description: Description) -> "Optima":
        d = description.dimension
        return cls(np.empty((0, d)), np.empty((0, description.layout.size)), np.empty((0, d, d)), np.empty(0))

    @classmethod
    def by_laplace(
        cls, target: Target, x: Array, energy: Array, hessians: Array, converged: Array, starts: Array
    ) -> "Optima":
        if not len(order := np.argsort(energy, kind="stable")):
            return cls.none(target.description)
        x, energy, hessians = x[order], energy[order], hessians[order]
        mass, log_density = softmax(-energy - np.linalg.slogdet(hessians)[1] / 2), target.user_log_density(x, energy)
        return cls(x, target.to_user(x), hessians, mass, converged[order], energy, starts[order], True, log_density)

    @property
    def has_converged(self) -> bool:
        """The best of them."""
        return bool(len(self.x) and (self.converged is None or self.converged[0]))

    @property
    def may_be_drawn(self) -> Array:
        """For each. The verdict warns of the others, if they could change a sd."""
        return np.asarray(self.mass > LIGHTEST * self.mass.max(initial=0))

    def that_matter(self) -> "Optima":
        """Without those that are too light to change any sd. A search of many starts can find hundreds of them."""
        rows = self.mass > NO_MASS
        return Optima(self.x[rows], self.values[rows], self.hessians[rows], self.mass[rows])

    def _square(self, i: int, j: int) -> float:
        offset = self.x[i] - self.x[j]
        return float(max(offset @ self.hessians[i] @ offset, offset @ self.hessians[j] @ offset))

    def groups(self, rows: Array) -> list[list[int]]:
        """Those optima, heaviest first, in groups whose tails overlap."""
        groups: list[list[int]] = []
        for k in rows[np.argsort(-self.mass[rows], kind="stable")]:
            near = (group for group in groups if any(self._square(k, j) < OWN_TAIL for j in group))
            if (group := next(near, None)) is None:
                groups.append(group := [])
            group.append(int(k))
        return groups

    def conditional_sd(self) -> Array | None:
        """Of each coordinate, at the heaviest optimum."""
        return np.diag(self.hessians[self.mass.argmax()]) ** -0.5 if len(self.x) else None

    def overlap(self, x: Array, energy: Array) -> float:
        """The share of its draws x, with their true U, that count as the posterior's: Kish's effective sample size."""
        if not len(self.x):
            return 0.0
        terms = [
            np.linalg.slogdet(hessian)[1] / 2 - dot(x - centre, (x - centre) @ hessian) / 2
            for centre, hessian in zip(self.x, self.hessians, strict=True)
        ]
        weights = softmax(-energy - logsumexp(terms, axis=0, b=self.mass[:, None]))
        return float(1 / (weights @ weights) / len(x))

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
