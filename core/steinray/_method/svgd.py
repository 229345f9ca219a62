"""SVGD's local step: each particle follows G, scaled as in AdaGrad with momentum (Liu and Wang, 2016)."""

from dataclasses import replace

import numpy as np

from steinray._method.curvature import shards
from steinray._method.ensemble import Ensemble, Iteration, Trial
from steinray._method.frame import Frame
from steinray._method.kernels import plain_axes
from steinray._method.linalg import dot
from steinray._types import Array

_STEP = 0.2  # in sds of the ensemble, so that no step size has to be chosen


def _force(frame: Frame, rows: Array) -> tuple[Array, None]:
    return frame.force(rows, frame.kernel(rows)), None


def step(iteration: Iteration, ensemble: Ensemble) -> Trial:
    rounds, x = iteration.rounds, ensemble.points.x
    shared, directions, axes = (
        rounds.share(iteration.frame),
        rounds.description.directions,
        plain_axes(rounds.description),
    )
    forces = rounds.map(_force, [(shared, rows) for rows in shards(*x.shape)])
    force = iteration.metric.unwhiten_gradient(np.concatenate([force for force, _ in forces]))
    if directions is not None:
        force = force @ directions.T
    squares = force**2 if ensemble.squares is None else 0.9 * ensemble.squares + 0.1 * force**2
    direction = np.nan_to_num(force / np.sqrt(squares))
    turned = dot(direction, ensemble.previous) < 0
    damping = np.where(turned, 0.6 * ensemble.damping, np.minimum(1, 1.2 * ensemble.damping))
    move = _STEP * damping[:, None] * (x if axes is None else x @ axes).std(0) * direction
    trial, curvature = iteration.evaluate(x + (move if directions is None else move @ directions))
    damping = np.where(trial.smooth, damping, damping / 3)
    return Trial(
        replace(ensemble, damping=damping, squares=squares, previous=direction), trial, curvature, trial.smooth
    )
