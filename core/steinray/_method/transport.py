"""One iteration of transport: the metric, the kernel, a local step for each particle, and an affine step for all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinray._method import affine, svgd, svn
from steinray._method.curvature import Curvature, positive, smallest_order
from steinray._method.ensemble import Ensemble, Iteration, Trial
from steinray._method.frame import Frame, Metric
from steinray._method.kernels import KERNELS
from steinray._method.rounds import Rounds
from steinray._method.solvers import SOLVERS
from steinray._models.base import Description, Order, Points
from steinray._settings import Settings
from steinray._types import Array


@dataclass(frozen=True)
class Method:
    step: Callable[[Iteration, Ensemble], Trial]
    needs_curvature: bool


@dataclass(frozen=True)
class Scheme:
    power: int  # of k in the blocks. With 1, as in mass lumping, a step of 1 has the right size
    affine: bool


METHODS = {"svn": Method(svn.step, True), "svgd": Method(svgd.step, False)}
SCHEMES = {"two_level": Scheme(power=1, affine=True), "paper": Scheme(power=2, affine=False)}


def curvature_order(solver: str, description: Description) -> Order:
    return smallest_order(description) if SOLVERS[solver].takes_roots else Order.CURVATURE


def needs_curvature(settings: Settings) -> bool:
    parts = METHODS[settings.method].needs_curvature, KERNELS[settings.kernel].needs_curvature
    return any(parts) or SCHEMES[settings.scheme].affine


def _taken(trial: Trial, curvature: Curvature | None) -> tuple[Ensemble, Curvature | None]:
    ensemble = replace(trial.ensemble, points=trial.ensemble.points.accept(trial.accepted, trial.points))
    return ensemble, curvature and trial.curvature and curvature.accept(trial.accepted, trial.curvature)


def iterate(
    rounds: Rounds, settings: Settings, solver: str, ensemble: Ensemble, curvature: Curvature | None
) -> tuple[Ensemble, Curvature | None]:
    """`curvature` is the particles' own, or None if these settings need none."""
    before, (n, d), scheme = ensemble.points, ensemble.points.x.shape, SCHEMES[settings.scheme]
    repaired, metric, order = None, Metric(), Order.GRADIENT
    if curvature:
        repaired, mean = positive(rounds, curvature, ensemble.metric)
        metric, order = Metric.of(mean), curvature_order(solver, rounds.description)
        ensemble = replace(ensemble, metric=mean if rounds.description.exact_hessian else None)
    centred = before.x - before.x.mean(0)
    z, gradient = metric.whiten(centred), metric.whiten_gradient(ensemble.points.gradient)
    y = KERNELS[settings.kernel].slopes(centred, z, metric, settings, rounds.description)
    frame = Frame(z, y, gradient, replace(metric, factor=None), scheme.power)
    iteration = Iteration(rounds, solver, order, metric, frame, repaired)

    trial = METHODS[settings.method].step(iteration, ensemble)
    # Stein's identity fails at a wall, and the particles would pile up against it.
    at_wall = bool((~trial.points.smooth).mean() > 0.1)
    ensemble, curvature = _taken(trial, curvature)
    if scheme.affine and n > d and not at_wall:
        ensemble, curvature = _taken(affine.step(iteration, ensemble), curvature)

    ensemble = replace(ensemble, iterations=ensemble.iterations + 1, at_wall=at_wall)
    return _with_drift(ensemble, before, trial.accepted, settings.tolerance), curvature


def _with_drift(ensemble: Ensemble, before: Points, accepted: Array, tolerance: float) -> Ensemble:
    """Records how far this iteration moved the means and the sds, and whether that is convergence."""
    after, (n, d) = ensemble.points, before.x.shape
    spread = after.x.std(0)
    drift = np.r_[(after.x.mean(0) - before.x.mean(0)) / spread, 1 - before.x.std(0) / spread]
    # Small moves are no sign of convergence while steps fail, or while U falls by more than its spread of √(d/2).
    quiet = accepted.mean() > 0.5 and abs(np.mean(before.energy - after.energy)) < np.sqrt(d / 2)
    # The worst mean or sd of n exact draws would be off by about 2.5/√n. A refused affine step says nothing.
    as_exact = bool(quiet and ensemble.affine_step == 1 and abs(drift).max() < 2.5 * n**-0.5)
    stalled = as_exact or bool(quiet and abs(drift).max() < n**-0.5)
    calm = ensemble.calm + 1 if quiet and abs(drift).max() < tolerance else 0
    return replace(ensemble, calm=calm, stalled=stalled)
