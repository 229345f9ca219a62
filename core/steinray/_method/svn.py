"""SVN's local step: each particle follows its Newton direction, as far as its quadratic model holds."""

from dataclasses import replace

import numpy as np

from steinray._method.ensemble import Ensemble, Iteration, Trial
from steinray._method.linalg import dot
from steinray._method.solvers import SOLVERS


def step(iteration: Iteration, ensemble: Ensemble) -> Trial:
    assert iteration.curvature
    points, metric = ensemble.points, iteration.metric
    direction, square = SOLVERS[iteration.solver].directions(iteration.rounds, iteration.frame, iteration.curvature)
    turned = dot(direction, metric.whiten(ensemble.previous)) < 0
    damping = np.where(turned, 0.6 * ensemble.damping, np.minimum(1, 1.2 * ensemble.damping))
    length = damping * np.sqrt(square / direction.shape[1])
    cut = np.minimum(1, ensemble.radius / np.maximum(length, 1e-300))
    unwhitened = metric.unwhiten(direction)
    move = (cut * damping)[:, None] * unwhitened
    linear, quadratic = dot(points.gradient, move), (cut * damping) ** 2 * square / 2
    trial, curvature = iteration.evaluate(points.x + move)
    # The test is whether the model held, not whether U fell: repulsion moves particles uphill on purpose.
    slack = np.maximum(1, abs(linear) / 2 + quadratic)
    accepted = trial.smooth & (trial.energy - points.energy <= linear + quadratic + slack)
    radius = np.where(accepted, np.where(cut < 1, 2, 1) * ensemble.radius, cut * length / 3)
    return Trial(replace(ensemble, damping=damping, radius=radius, previous=unwhitened), trial, curvature, accepted)
