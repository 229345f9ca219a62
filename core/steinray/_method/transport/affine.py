"""The affine step. It moves the mean and the covariance, which a local kernel does very slowly in high dimension."""

from dataclasses import replace

import numpy as np

from steinray._method.transport.ensemble import Ensemble, Iteration, Trial
from steinray._types import Array

_STRETCHES = (-0.9, 1)  # one step shrinks a direction to a tenth at most, and at most doubles it
_GROWTH, _CUT = 2, 4  # of the step, after it is taken and after it is refused


def direction(z: Array, gradient: Array) -> tuple[Array, Array]:
    """The Newton step on the KL divergence over affine maps, for centred, whitened z and g (n, d).

    With C = ZᵀZ/n = V diag(c) Vᵀ and R = Vᵀ(I − ΓᵀZ/n)V, E = V [sym(R)ᵢⱼ / ((cᵢ + cⱼ)/2 + 1)] Vᵀ.
    Returns the move ZE − mean g, and the eigenvalues of E, which are clipped to keep the map invertible.
    """
    n, d = z.shape
    c, basis = np.linalg.eigh(np.nan_to_num(z.T @ z / n))
    residual = basis.T @ (np.eye(d) - gradient.T @ z / n) @ basis
    stretch, axes = np.linalg.eigh(np.nan_to_num((residual + residual.T) / (c + c[:, None] + 2)))
    stretch, axes = stretch.clip(*_STRETCHES), basis @ axes
    return z @ ((axes * stretch) @ axes.T) - gradient.mean(0), stretch


def step(iteration: Iteration, ensemble: Ensemble) -> Trial:
    """All particles move, or none. The change in KL is known exactly, and far from the posterior it is often bad."""
    points, t, metric = ensemble.points, ensemble.affine_step, iteration.metric
    move, stretch = direction(metric.whiten(points.x - points.x.mean(0)), metric.whiten_gradient(points.gradient))
    trial, curvature = iteration.evaluate(points.x + t * metric.unwhiten(move))
    change_in_kl = np.mean(trial.energy - points.energy) - np.log1p(t * stretch).sum()
    accepted = bool(trial.smooth.all() and change_in_kl < 0)
    ensemble = replace(ensemble, affine_step=min(1.0, _GROWTH * t) if accepted else t / _CUT)
    return Trial(ensemble, trial, curvature, np.full(len(points), accepted))
