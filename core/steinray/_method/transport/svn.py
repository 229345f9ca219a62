"""SVN's local step: each particle follows its Newton direction, as far as its quadratic model holds."""

from dataclasses import replace

import numpy as np

from steinray._method.numerics.linalg import TINY, dot
from steinray._method.transport.ensemble import Ensemble, Iteration, Trial
from steinray._method.transport.solvers.table import SOLVERS

_GROWTH, _CUT = 2, 3  # of the trust radius: after a good step that reached it, and after a bad step


def step(iteration: Iteration, ensemble: Ensemble) -> Trial:
    assert iteration.curvature
    points, metric = ensemble.points, iteration.metric
    direction, square = SOLVERS[iteration.solver].directions(iteration.density, iteration.geometry, iteration.curvature)
    turned = dot(direction, metric.whiten(ensemble.previous)) < 0
    damping = ensemble.next_damping(turned)
    length = damping * np.sqrt(square / direction.shape[1])
    cut = np.minimum(1, ensemble.radius / np.maximum(length, TINY))
    unwhitened = metric.unwhiten(direction)
    move = (cut * damping)[:, None] * unwhitened
    linear, quadratic = dot(points.gradient, move), (cut * damping) ** 2 * square / 2
    trial, curvature = iteration.evaluate(points.x + move)
    # The test is whether the model held, not whether U fell: repulsion moves particles uphill on purpose.
    slack = np.maximum(1, abs(linear) / 2 + quadratic)
    accepted = trial.smooth & (trial.energy - points.energy <= linear + quadratic + slack)
    radius = np.where(accepted, np.where(cut < 1, _GROWTH, 1) * ensemble.radius, cut * length / _CUT)
    return Trial(replace(ensemble, damping=damping, radius=radius, previous=unwhitened), trial, curvature, accepted)
