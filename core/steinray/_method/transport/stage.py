"""Transport: particles move together towards the posterior, by Newton steps on their KL divergence from it.

An iteration rebuilds the metric and the kernel, and takes a local step for each particle (Detommaso, Cui, Spantini,
Marzouk and Scheichl, 2018). The default scheme then takes one affine step for them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steinray._method.evaluation.curvature import Curvature, evaluate, positive, restore, smallest_order
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.numerics.metric import DenseMetric
from steinray._method.transport import affine, svgd, svn
from steinray._method.transport.ensemble import Ensemble, Iteration, Trial
from steinray._method.transport.geometry import Geometry
from steinray._method.transport.kernels import KERNELS
from steinray._method.transport.solvers.table import SOLVERS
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


_WALL = 0.1  # of the trial points not finite. Stein's identity fails at a wall, and particles would pile up against it


def _taken(trial: Trial, curvature: Curvature | None) -> tuple[Ensemble, Curvature | None]:
    ensemble = replace(trial.ensemble, points=trial.ensemble.points.accept(trial.accepted, trial.points))
    return ensemble, curvature and trial.curvature and curvature.accept(trial.accepted, trial.curvature)


class Transport:
    """Transport, as a `Stage`. Each step is one iteration.

    `curvature` is that of the latest ensemble, and stays with the workers. It is too large for a checkpoint, so it is
    no part of the state. Set it to None when it is lost, and the next step evaluates it again.
    """

    def __init__(self, settings: Settings, solver: str) -> None:
        self.curvature: Curvature | None = None
        self._settings, self._solver, self._scheme = settings, solver, SCHEMES[settings.scheme]
        self._method, self._kernel = METHODS[settings.method], KERNELS[settings.kernel]

    def curvature_order(self, description: Description) -> Order:
        solver, d = SOLVERS[self._solver], description.dimension
        takes_roots = solver.takes_roots or (description.rank or d) <= solver.root_share * d
        return smallest_order(description) if takes_roots else Order.CURVATURE

    def _take_curvature(self, density: ShardedDensity, ensemble: Ensemble) -> Curvature | None:
        """The ensemble's curvature, or None if these settings need none."""
        curvature, self.curvature = self.curvature, None
        if not (self._method.needs_curvature or self._kernel.needs_curvature or self._scheme.affine):
            return None
        return curvature or restore(density, ensemble.points.x, self.curvature_order(density.description))

    def final_curvature(self, density: ShardedDensity, ensemble: Ensemble) -> Curvature:
        """For the stage that follows. It costs a round if transport itself had no use for it."""
        curvature = self._take_curvature(density, ensemble)
        return curvature or evaluate(density, ensemble.points.x, self.curvature_order(density.description))[1]

    def step(self, density: ShardedDensity, rng: np.random.Generator, ensemble: Ensemble) -> Ensemble:
        before, (n, d), curvature = ensemble.points, ensemble.points.x.shape, self._take_curvature(density, ensemble)
        ensemble, iteration = self._prepare(density, ensemble, curvature)
        trial = self._method.step(iteration, ensemble)
        at_wall = bool((~trial.points.smooth).mean() > _WALL)
        ensemble, curvature = _taken(trial, curvature)
        if self._scheme.affine and n > d and not at_wall:
            ensemble, curvature = _taken(affine.step(iteration, ensemble), curvature)
        ensemble, self.curvature = replace(ensemble, iterations=ensemble.iterations + 1, at_wall=at_wall), curvature
        return _with_drift(ensemble, before, trial.accepted, self._settings.tolerance)

    def _prepare(
        self, density: ShardedDensity, ensemble: Ensemble, curvature: Curvature | None
    ) -> tuple[Ensemble, Iteration]:
        """Rebuilds the metric M and the kernel."""
        description, repaired, metric, order = density.description, None, DenseMetric(), Order.GRADIENT
        if curvature:
            repaired, mean = positive(density, curvature, ensemble.metric)
            metric, order = DenseMetric.of(mean), self.curvature_order(description)
            ensemble = replace(ensemble, metric=mean if description.exact_hessian else None)
        centred = ensemble.points.x - ensemble.points.x.mean(0)
        z, gradient = metric.whiten(centred), metric.whiten_gradient(ensemble.points.gradient)
        y = self._kernel.gradient_factor(centred, z, metric, self._settings, description)
        geometry = Geometry(z, y, gradient, replace(metric, factor=None), self._scheme.power)
        return ensemble, Iteration(density, self._solver, order, metric, geometry, repaired)


_WORST_OF_EXACT = 2.5  # standard errors: about the largest among the means and sds of exact draws, in a few dimensions


def _with_drift(ensemble: Ensemble, before: Points, accepted: Array, tolerance: float) -> Ensemble:
    """Records how far this iteration moved the means and the sds, and whether that is convergence."""
    after, (n, d) = ensemble.points, before.x.shape
    spread = after.x.std(0)
    drift = np.r_[(after.x.mean(0) - before.x.mean(0)) / spread, 1 - before.x.std(0) / spread]
    # Small moves are no sign of convergence while steps fail, or while U falls by more than its spread of √(d/2).
    quiet = accepted.mean() > 0.5 and abs(np.mean(before.energy - after.energy)) < np.sqrt(d / 2)
    # A refused affine step says nothing of how far the moments have yet to go.
    as_exact = bool(quiet and ensemble.affine_step == 1 and abs(drift).max() < _WORST_OF_EXACT * n**-0.5)
    stalled = as_exact or bool(quiet and abs(drift).max() < n**-0.5)
    calm = ensemble.calm + 1 if quiet and abs(drift).max() < tolerance else 0
    return replace(ensemble, calm=calm, stalled=stalled)
