"""One iteration of transport: the metric, the kernel, a local step for each particle, and an affine step for all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinray._method import affine, svgd, svn
from steinray._method.curvature import Curvature, positive
from steinray._method.ensemble import Ensemble, Iteration, Trial
from steinray._method.frame import Frame, Metric
from steinray._method.kernels import KERNELS
from steinray._method.rounds import Rounds
from steinray._method.solvers import SOLVERS
from steinray._models.base import Description, Order
from steinray._settings import Settings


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
    smaller = description.rank is not None and description.rank < description.dimension
    return Order.ROOT if smaller and SOLVERS[solver].takes_roots else Order.CURVATURE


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
    before, (n, d), scheme = ensemble.points.x, ensemble.points.x.shape, SCHEMES[settings.scheme]
    energy = ensemble.points.energy
    repaired, metric, order = None, Metric(), Order.GRADIENT
    if curvature:
        repaired, mean = positive(rounds, curvature, ensemble.metric)
        metric, order = Metric.of(mean), curvature_order(solver, rounds.description)
        ensemble = replace(ensemble, metric=mean if rounds.description.exact_hessian else None)
    centred = before - before.mean(0)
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

    after = ensemble.points.x
    change = np.maximum(abs(after.mean(0) - before.mean(0)), abs(after.std(0) - before.std(0)))
    drift = float(np.max(change / after.std(0)))
    # Small moves are no sign of convergence while steps fail, or while U falls by more than its spread of √(d/2).
    fall = np.mean(energy - ensemble.points.energy)
    quiet = bool(trial.accepted.mean() > 0.5 and abs(fall) < np.sqrt(d / 2))
    # A mean or a sd of n exact draws would be off by about 1/√n.
    stalled = quiet and ensemble.drift is not None and 0.6 * ensemble.drift < drift < n**-0.5
    calm = ensemble.calm + 1 if quiet and drift < settings.tolerance else 0
    ensemble = replace(ensemble, calm=calm, drift=drift, stalled=stalled, at_wall=at_wall)
    return replace(ensemble, iterations=ensemble.iterations + 1), curvature
