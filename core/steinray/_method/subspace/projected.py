"""Projected SVN (Chen, Wu, Chen, O'Leary-Roseberry and Ghattas, 2019): transport within the informed directions.

Each particle keeps its own position in all the others. The steps are those of the dense solver, on a `Projection`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steinray._layout import Layout
from steinray._method.evaluation.curvature import Curvature
from steinray._method.numerics.metric import DenseMetric
from steinray._method.start.model_checks import nowhere_finite
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.rounds import Solver
from steinray._method.transport import affine, svn
from steinray._method.transport.ensemble import Ensemble, Iteration
from steinray._method.transport.geometry import Geometry
from steinray._models.base import Description, Order, Points, Target
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle
from steinray._settings import Settings
from steinray._types import Array

_TRIES = 30  # to place a particle. By then it is within rounding of a good one
_PLAIN_TRIES = 2  # before it begins to close in on one, each time by half
_STANDARD_ERRORS = 3  # within which the particles' gradients are those of exact draws
_STALLED = 0.8  # of the excess before an iteration. If more is left, the chains will do better
_WALL = 0.1  # of the trial points not finite. Stein's identity fails at a wall


def placed(solver: Solver, rng: np.random.Generator, x: Array, centre: Array | None) -> Ensemble:
    """Particles at x. One that is not finite is mirrored or drawn in, towards a good one or else `centre`."""
    points = solver.gradients(x)
    for attempt in range(_TRIES):
        if not len(bad := np.flatnonzero(~points.smooth)):
            return replace(Ensemble.of(points), previous=np.zeros((len(x), 0)))
        good = points.x[points.smooth] if points.smooth.any() or centre is None else centre[None]
        if not len(good):
            break
        near = good[rng.integers(len(good), size=len(bad))]
        away = np.where(np.isfinite(x[bad]), x[bad], rng.standard_normal(near.shape)) - near
        points = points.put(bad, solver.gradients(near + (-0.5) ** max(1, attempt + 2 - _PLAIN_TRIES) * away))
    raise nowhere_finite(solver.evaluator, f"{len(bad)} of the first particles", points.values[bad])


@dataclass
class Projection:
    """The posterior as a `ShardedDensity` of the particles' coordinates along `basis`. Row i moves particle i.

    `tried` holds the whole points of the latest round.
    """

    solver: Solver
    basis: Array
    particles: Points
    tried: Points

    @property
    def description(self) -> Description:
        return replace(self.solver.description, free=Layout(("direction",), ((len(self.basis),),)))

    @property
    def tally(self) -> Tally:
        return self.solver.evaluator.tally

    def projected(self, points: Points) -> Points:
        return replace(points, x=points.x @ self.basis.T, gradient=points.gradient @ self.basis.T)

    def points(self, x: Array, order: Order) -> Points:
        self.tried = self.solver.gradients(self.particles.x + (x - self.particles.x @ self.basis.T) @ self.basis)
        return self.projected(self.tried)

    def batch(self, x: Array, order: Order) -> Batch:
        """Curvature comes from the subspace, not from a round."""
        return Batch(self.points(x, order), Tally(), ())

    uncounted = batch

    def apply(self, jobs: Sequence[Callable[[Target], Any]]) -> list[Any]:
        return self.solver.evaluator.apply(jobs)

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]]
    ) -> list[tuple[Any, Handle]]:
        return self.solver.evaluator.map(function, tasks)

    def share(self, value: Any) -> Handle:
        return self.solver.evaluator.share(value)


def _curvature(projection: Projection, subspace: Subspace) -> Curvature:
    """A particle whose root was taken has its own, and each of the others has the mean."""
    r, s, n = subspace.informed, len(subspace.at), len(projection.particles)
    roots, mean = subspace.roots[:, :, :r], 1 + subspace.eigenvalues[:r]
    own = roots.swapaxes(1, 2) @ roots + np.diag(np.where(np.arange(r) < subspace.noise, mean, 1))
    rows = np.full(n, s)
    rows[subspace.at] = np.arange(s)
    return Curvature.of([(projection.share(np.r_[own, np.diag(mean)[None]]), s + 1)]).take(rows)


def excess(subspace: Subspace, points: Points) -> float:
    """How far a typical particle's mean squared gradient, whitened, lies above the 1 of exact draws."""
    r = subspace.informed
    return float(np.median(((points.gradient @ subspace.basis[:r].T * subspace.sd[:r]) ** 2).mean(1)) - 1)


def reviewed(ensemble: Ensemble, subspace: Subspace, before: float, settings: Settings) -> Ensemble:
    """Transport has stalled if the gradients are those of exact draws, or their excess is much as it was `before`."""
    now, error = excess(subspace, ensemble.points), np.sqrt(np.pi / len(ensemble.points) / subspace.informed)
    done = now < _STANDARD_ERRORS * error or now > _STALLED * before
    return replace(ensemble, needs_transport=not (done and settings.tolerance))


def iterate(solver: Solver, settings: Settings, subspace: Subspace, ensemble: Ensemble) -> Ensemble:
    """One local step, and with more particles than directions, one affine step."""
    r, n = subspace.informed, len(ensemble.points)
    projection = Projection(solver, subspace.basis[:r], ensemble.points, ensemble.points)
    points, metric = projection.projected(ensemble.points), DenseMetric.of(np.diag(1 + subspace.eigenvalues[:r]))
    z = metric.whiten(points.x - points.x.mean(0))
    gradient = metric.whiten_gradient(points.gradient)
    geometry = Geometry(z, z / (settings.bandwidth or r), gradient, replace(metric, factor=None))
    iteration = Iteration(projection, "block", Order.GRADIENT, metric, geometry, _curvature(projection, subspace))
    previous = ensemble.previous @ projection.basis.T if ensemble.previous.size else np.zeros((n, r))
    trial = svn.step(iteration, replace(ensemble, points=points, previous=previous))
    whole, at_wall = ensemble.points.accept(trial.accepted, projection.tried), (~trial.points.smooth).mean() > _WALL
    if n > r and not at_wall:
        trial = affine.step(iteration, replace(trial.ensemble, points=projection.projected(whole)))
        whole = whole.accept(trial.accepted, projection.tried)
    moved = replace(trial.ensemble, points=whole, previous=trial.ensemble.previous @ projection.basis)
    return replace(moved, iterations=ensemble.iterations + 1, at_wall=bool(at_wall))
