"""The particles during transport, and what one iteration's steps share."""

from dataclasses import dataclass

import numpy as np

from steinray._method.evaluation.curvature import Curvature, evaluate
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.metric import DenseMetric
from steinray._method.transport.geometry import Geometry
from steinray._models.base import Order, Points
from steinray._records import record
from steinray._settings import Settings
from steinray._types import Array

# A particle whose direction turns back has overshot. Its steps shrink quickly and recover slowly, as in Rprop.
_SHRINK, _RECOVER = 0.6, 1.2


@record("ensemble")
class Ensemble:
    """The particles, and the memory of the step control."""

    points: Points
    damping: Array  # δ (n,)
    radius: Array  # r (n,), of the trust region
    previous: Array  # the last direction w (n, d), not whitened
    metric: Array | None = None  # the last M, where Hessians are repaired against it
    squares: Array | None = None  # SVGD's running mean of G²
    affine_step: float = 1.0  # t
    iterations: int = 0
    calm: int = 0  # iterations running that moved less than the tolerance
    stalled: bool = False  # the last iteration moved the means and sds by no more than their sampling error
    at_wall: bool = False
    needs_transport: bool = True  # otherwise the particles began as good starts for the chains

    @classmethod
    def of(cls, points: Points) -> "Ensemble":
        return cls(points, np.ones(len(points)), np.ones(len(points)), np.zeros_like(points.x))

    def next_damping(self, turned: Array) -> Array:
        return np.where(turned, _SHRINK * self.damping, np.minimum(1, _RECOVER * self.damping))

    def stop_reason(self, settings: Settings) -> str | None:
        if self.at_wall:
            return "wall"
        if not self.needs_transport:
            return "tolerance"
        # Chains that follow need good starts and good gradients, not the last digits of the moments.
        if self.calm >= 2 or (settings.verify and settings.tolerance and (self.calm or self.stalled)):
            return "tolerance"
        return "max_iterations" if self.iterations >= settings.max_iterations else None


@dataclass(frozen=True)
class Iteration:
    density: ShardedDensity
    solver: str
    order: Order  # what each trial point needs
    metric: DenseMetric
    geometry: Geometry
    curvature: Curvature | None  # positive definite

    def evaluate(self, x: Array) -> tuple[Points, Curvature | None]:
        return (
            (self.density.points(x, self.order), None)
            if self.order == Order.GRADIENT
            else evaluate(self.density, x, self.order)
        )


@dataclass(frozen=True)
class Trial:
    """A local step: the ensemble with its step control updated, and where each particle would go."""

    ensemble: Ensemble
    points: Points
    curvature: Curvature | None
    accepted: Array
