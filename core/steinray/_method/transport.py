"""Transport: Stein variational Newton, with a local step for each particle and an affine step for all."""

from dataclasses import dataclass, replace

import numpy as np

from steinray._method import blocks
from steinray._method.curvature import Curvature, evaluate, positive
from steinray._method.linalg import cholesky, dot, lower_inverse
from steinray._method.rounds import Rounds
from steinray._models.base import Points
from steinray._settings import Settings
from steinray._types import Array


@dataclass(frozen=True)
class Ensemble:
    """The particles, and the memory of the step control."""

    points: Points
    damping: Array  # δ (n,)
    radius: Array  # r (n,), of the trust region
    previous: Array  # the last direction w (n, d), not whitened
    metric: Array | None = None  # the last M
    affine_step: float = 1.0  # t
    iterations: int = 0
    calm: int = 0  # iterations running that moved less than the tolerance
    at_wall: bool = False

    @classmethod
    def of(cls, points: Points) -> "Ensemble":
        return cls(points, np.ones(len(points)), np.ones(len(points)), np.zeros_like(points.x))

    def stop_reason(self, settings: Settings) -> str | None:
        if self.at_wall:
            return "wall"
        if self.calm >= 2:
            return "tolerance"
        return "max_iterations" if self.iterations >= settings.max_iterations else None


def affine_direction(z: Array, gradient: Array) -> tuple[Array, Array]:
    """The Newton step on the KL divergence over affine maps, for centred, whitened z and g (n, d).

    With C = ZᵀZ/n = V diag(c) Vᵀ and R = Vᵀ(I − ΓᵀZ/n)V, E = V [sym(R)ᵢⱼ / ((cᵢ + cⱼ)/2 + 1)] Vᵀ.
    Returns the move ZE − mean g, and the eigenvalues of E, which are clipped to keep the map invertible.
    """
    n, d = z.shape
    c, basis = np.linalg.eigh(np.nan_to_num(z.T @ z / n))
    residual = basis.T @ (np.eye(d) - gradient.T @ z / n) @ basis
    stretch, axes = np.linalg.eigh(np.nan_to_num((residual + residual.T) / (c + c[:, None] + 2)))
    stretch, axes = stretch.clip(-0.9, 1), basis @ axes
    return z @ ((axes * stretch) @ axes.T) - gradient.mean(0), stretch


def _local_step(
    rounds: Rounds,
    ensemble: Ensemble,
    curvature: Curvature,
    direction: Array,
    square: Array,
    factor: Array,
    inverse: Array,
) -> tuple[Ensemble, Curvature]:
    """Moves each particle along its whitened `direction` w, as far as its quadratic model holds. `square` is wᵀAw."""
    points = ensemble.points
    turned = dot(direction, ensemble.previous @ factor) < 0
    damping = np.where(turned, 0.6 * ensemble.damping, np.minimum(1, 1.2 * ensemble.damping))
    length = damping * np.sqrt(square / direction.shape[1])
    cut = np.minimum(1, ensemble.radius / np.maximum(length, 1e-300))
    unwhitened = direction @ inverse
    move = (cut * damping)[:, None] * unwhitened
    linear, quadratic = dot(points.gradient, move), (cut * damping) ** 2 * square / 2
    trial, trial_curvature = evaluate(rounds, points.x + move)
    # The test is whether the model held, not whether U fell: repulsion moves particles uphill on purpose.
    slack = np.maximum(1, abs(linear) / 2 + quadratic)
    accepted = trial.smooth & (trial.energy - points.energy <= linear + quadratic + slack)
    moved = replace(
        ensemble,
        points=points.accept(accepted, trial),
        damping=damping,
        radius=np.where(accepted, np.where(cut < 1, 2, 1) * ensemble.radius, cut * length / 3),
        previous=unwhitened,
        # Stein's identity fails at a wall, and the particles would pile up against it.
        at_wall=bool((~trial.smooth).mean() > 0.1),
    )
    return moved, curvature.accept(accepted, trial_curvature)


def _affine_step(
    rounds: Rounds, ensemble: Ensemble, curvature: Curvature, factor: Array, inverse: Array
) -> tuple[Ensemble, Curvature]:
    """Moves the mean and the covariance, which a local kernel does very slowly in high dimension."""
    points, t = ensemble.points, ensemble.affine_step
    move, stretch = affine_direction((points.x - points.x.mean(0)) @ factor, points.gradient @ inverse.T)
    trial, trial_curvature = evaluate(rounds, points.x + t * move @ inverse)
    change_in_kl = np.mean(trial.energy - points.energy) - np.log1p(t * stretch).sum()
    if trial.smooth.all() and change_in_kl < 0:
        return replace(ensemble, points=trial, affine_step=min(1.0, 2 * t)), trial_curvature
    return replace(ensemble, affine_step=t / 4), curvature


def iterate(rounds: Rounds, settings: Settings, ensemble: Ensemble, curvature: Curvature) -> tuple[Ensemble, Curvature]:
    """One iteration, in two rounds."""
    before, (n, d) = ensemble.points.x, ensemble.points.x.shape
    repaired, metric = positive(rounds, curvature, ensemble.metric)
    factor = cholesky(metric)
    inverse = lower_inverse(factor)
    z, gradient = (before - before.mean(0)) @ factor, ensemble.points.gradient @ inverse.T
    direction, square = blocks.directions(rounds, blocks.Frame(z, gradient, inverse, settings.bandwidth or d), repaired)
    del repaired
    ensemble, curvature = _local_step(rounds, ensemble, curvature, direction, square, factor, inverse)
    if n > d and not ensemble.at_wall:
        ensemble, curvature = _affine_step(rounds, ensemble, curvature, factor, inverse)
    after = ensemble.points.x
    change = np.maximum(abs(after.mean(0) - before.mean(0)), abs(after.std(0) - before.std(0)))
    calm = ensemble.calm + 1 if np.max(change / after.std(0)) < settings.tolerance else 0
    return replace(ensemble, metric=metric, iterations=ensemble.iterations + 1, calm=calm), curvature
