"""SVGD's local step: each particle follows G, scaled as in AdaGrad with momentum (Liu and Wang, 2016)."""

from dataclasses import replace

import numpy as np

from steinray._method.evaluation.curvature import shards
from steinray._method.numerics.linalg import dot
from steinray._method.transport.ensemble import Ensemble, Iteration, Trial
from steinray._method.transport.geometry import Geometry
from steinray._method.transport.kernels import plain_axes
from steinray._types import Array

_STEP = 0.2  # in sds of the ensemble, so that no step size has to be chosen
_OLD, _NEW = 0.9, 0.1  # the weights in the running mean of G², as in Liu and Wang's code
_CUT = 3  # of the step, where it has led to a point that is not finite


def _force(geometry: Geometry, rows: Array) -> tuple[Array, None]:
    return geometry.force(rows, geometry.kernel(rows)), None


def step(iteration: Iteration, ensemble: Ensemble) -> Trial:
    density, x = iteration.density, ensemble.points.x
    shared, directions, axes = (
        density.share(iteration.geometry),
        density.description.directions,
        plain_axes(density.description),
    )
    forces = density.map(_force, [(shared, rows) for rows in shards(*x.shape)])
    force = iteration.metric.unwhiten_gradient(np.concatenate([force for force, _ in forces]))
    if directions is not None:
        force = force @ directions.T
    squares = force**2 if ensemble.squares is None else _OLD * ensemble.squares + _NEW * force**2
    direction = np.nan_to_num(force / np.sqrt(squares))
    turned = dot(direction, ensemble.previous) < 0
    damping = ensemble.next_damping(turned)
    move = _STEP * damping[:, None] * (x if axes is None else x @ axes).std(0) * direction
    trial, curvature = iteration.evaluate(x + (move if directions is None else move @ directions))
    damping = np.where(trial.smooth, damping, damping / _CUT)
    return Trial(
        replace(ensemble, damping=damping, squares=squares, previous=direction), trial, curvature, trial.smooth
    )
