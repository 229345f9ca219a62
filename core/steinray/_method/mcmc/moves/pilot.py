"""Sampling a density that is cheap to evaluate, such as the emulator. Pilot chains tune the moves first."""

import math
from dataclasses import replace

import numpy as np

from steinray._diagnostics import convergence
from steinray._method.evaluation.density import Density
from steinray._method.mcmc.coordinates import stretch
from steinray._method.mcmc.coordinates.mapped import through
from steinray._method.mcmc.coordinates.stretch import Stretch
from steinray._method.mcmc.moves import redraw
from steinray._method.mcmc.moves.hmc import Hmc, leapfrog_steps
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.shared_round import SharedRound
from steinray._method.numerics.autoregressive import Autoregressive
from steinray._method.numerics.linalg import covariance, outlying, spectral
from steinray._method.numerics.mass_matrix import MassMatrix, misfit
from steinray._method.numerics.mixtures import Mixture, defensive
from steinray._models.base import Order, Points
from steinray._records import record
from steinray._types import Array

_SHORT_SHARE = 0.3  # of the trajectories take short steps, which a thin tail needs
_CAREFUL, _CAREFUL_SHORT_SHARE = 0.5, 0.5  # a factor on the step, and that share, for chains that start in the tails


@record("sweep")
class Sweep:
    """Enough moves for a chain to forget where it was: independence moves and HMC trajectories in turn.

    The former begin and end it, so it is its own reverse, as delayed acceptance needs.
    """

    mixture: Mixture
    mass_matrix: MassMatrix
    step_size: float
    trajectories: int
    stretch: Stretch | None = None  # with one, the next takes the trajectories' place, in its coordinates
    stretched: "Sweep | None" = None
    learnt: Autoregressive | None = None  # with one, its proposals take the place of all but one trajectory

    def run(self, density: Density, rng: np.random.Generator, points: Points) -> Points:
        hmc = Hmc(self.mass_matrix, self.step_size, _SHORT_SHARE)
        points = _jumped(density, rng, points, self.mixture, self.step_size)
        if self.stretch and self.stretched:  # whose mixture knows only the modes that the pilot chains saw
            start = self.stretch.warped(points)
            end = self.stretched.run(through(self.stretch, density), rng, start)
            points = points.accept((end.x != start.x).any(1), self.stretch.unwarped(end))
            return _jumped(density, rng, points, self.mixture, self.step_size)
        if self.learnt:
            points = hmc.step(density, rng, redraw.redrawn(density, rng, points, self.learnt))[0]
            points = redraw.redrawn(density, rng, points, self.learnt)
            return _jumped(density, rng, points, self.mixture, self.step_size)
        for _ in range(self.trajectories):
            points = _jumped(density, rng, hmc.step(density, rng, points)[0], self.mixture, self.step_size)
        return points

    def having_learnt(self, density: Density, rng: np.random.Generator, known: Array) -> "Sweep":
        """With a proposal that is learnt from points in the posterior."""
        if self.stretch and self.stretched:
            stretched = self.stretched.having_learnt(through(self.stretch, density), rng, self.stretch.forward(known))
            return replace(self, stretched=stretched)
        hmc = Hmc(self.mass_matrix, _CAREFUL * self.step_size, _CAREFUL_SHORT_SHARE)
        return replace(self, learnt=redraw.learnt(density, rng, known, hmc))


def _jumps(step_size: float) -> int:
    """Independence moves beside each trajectory, which then cost about as much as it does.

    Only they pass between modes, where trajectories are long since no one mass matrix suits all the modes.
    """
    return max(1, leapfrog_steps(step_size) // 2)


def _jumped(density: Density, rng: np.random.Generator, points: Points, mixture: Mixture, step_size: float) -> Points:
    for _ in range(_jumps(step_size)):
        points = SharedRound(Independence(mixture)).step(density, rng, points)[0]
    return points


PILOT_CHAINS = 128  # enough to estimate a sd to 6% from one transition
_FIRST_STEP_SIZE = 0.5  # cautious: the step grows to its limit within a stage, where it can
_STAGE = 4  # transitions of the pilot chains, between refits of their moves
_MOST_STAGES = 12  # bounds the time spent on a tail that keeps growing
# The pilot chains have stopped finding new ground when no sd has grown by this factor over this many stages.
_SETTLED_GROWTH, _SETTLED_STAGES = 1.1, 3
_TAIL_SHARE = 0.25  # of the mixture's weight goes to the furthest states, so that chains can both reach and leave them


_CURVED = 2  # the `misfit` over a normal's. One direction is then three times as stiff as its width would suggest
_REAL_GAIN = 0.5  # of that excess
_MOST_STRETCHES = 3  # each takes the chains further, where the next can then be fitted
_CURVATURES = 256  # points, from which a stretch is fitted


def tune(density: Density, rng: np.random.Generator, x: Array, known: Array, mixture: Mixture) -> tuple[Sweep, Points]:
    """Runs pilot chains from x. Gives the moves, and the chains' latest states.

    `known` are more points that lie in the posterior, and `mixture` is a first approximation of it.

    They run again under a stretch, if that makes the density far more normal. Two rates whose ratio alone is known need
    one: their ridge is straight between the prior's bounds, and bends sharply on the unconstrained scale.
    """
    sweep, states = _piloted(density, rng, x, known, mixture)
    excess = _excess(states)
    for _ in range(_MOST_STRETCHES * (excess > _CURVED)):
        warp = _stretch(density, rng, states.x, known, sweep.mass_matrix)
        if not _excess(warped := warp.warped(states)) < (1 if sweep.stretch else _REAL_GAIN) * excess:
            break
        z = warped.x
        first = defensive(z.mean(0), covariance(z), z[:0], np.empty(0)).refitted(rng, z)
        stretched, ends = _piloted(through(warp, density), rng, z, warp.forward(known), first)
        sweep, states, excess = replace(sweep, stretch=warp, stretched=stretched), warp.unwarped(ends), _excess(ends)
    if sweep.stretch:
        sweep = replace(sweep, mixture=sweep.mixture.refitted(rng, states.x))
    return sweep, states


def _excess(states: Points) -> float:
    """Of the last stage's `misfit` over a normal's. The chains may have been far from the posterior before it."""
    return misfit(states.take(np.arange(len(states))[-len(states) // _SETTLED_STAGES :])) - states.x.shape[1]


def _stretch(density: Density, rng: np.random.Generator, x: Array, known: Array, metric: MassMatrix) -> Stretch:
    probes = np.r_[rng.choice(x, _CURVATURES), outlying(np.r_[known, x], _MOST_TAIL_GAUSSIANS)]
    hessians = metric.inverse.T @ whitened_hessians(density, probes, metric.factor) @ metric.inverse
    return stretch.fit(probes, hessians, density.description.has_prior)


def _piloted(
    density: Density, rng: np.random.Generator, x: Array, known: Array, mixture: Mixture
) -> tuple[Sweep, Points]:
    """The chains run for as long as they find new ground."""
    rows = np.resize(rng.permutation(len(x)), max(PILOT_CHAINS, 2 * x.shape[1]))
    points = density.points(x[rows], Order.GRADIENT)
    mass_matrix, step_size, refitted = MassMatrix.of(points), _FIRST_STEP_SIZE, mixture
    visited, spreads = [points], [x.std(0)]
    for stage in range(_MOST_STAGES):
        if stage:
            recent = Points.concatenate(visited[-2 * _STAGE :])
            mass_matrix, states = MassMatrix.of(recent), np.concatenate([known, *(each.x for each in visited)])
            refitted = mixture.refitted(rng, recent.x)
            refitted = refitted.with_gaussians(*_tail_gaussians(density, states, mass_matrix), _TAIL_SHARE)
        for _ in range(_STAGE):
            hmc = Hmc(mass_matrix, step_size, _SHORT_SHARE)
            points, info = hmc.step(density, rng, points)
            step_size = hmc.adapted(info).step_size
            points = _jumped(density, rng, points, refitted, step_size)
            visited.append(points)
        spreads.append(Points.concatenate(visited[-_STAGE:]).x.std(0))
        if len(spreads) > _SETTLED_STAGES and (spreads[-1] < _SETTLED_GROWTH * spreads[-1 - _SETTLED_STAGES]).all():
            break
    trajectories = _trajectories(np.array([each.x for each in visited[-1 - _STAGE :]]), step_size)
    sweep = Sweep(refitted, mass_matrix, step_size, trajectories)
    return sweep, Points.concatenate(visited[-_SETTLED_STAGES * _STAGE :])


_FORGOTTEN = 0.02  # a correlation between a sweep's ends that costs only 4% of the effective draws
_STUCK = 0.99  # the highest correlation that is believed of one transition
_MOST_EVALUATIONS = 100  # of the density, for one sweep. It bounds a round's arithmetic


def _trajectories(pilot: Array, step_size: float) -> int:
    """How many it takes for the slowest coordinate to forget its start, from pilot states (transitions, chains, d)."""
    correlation = 1 - convergence.by_parameter(convergence.esjd, pilot).min()
    wanted = math.ceil(math.log(_FORGOTTEN) / math.log(np.clip(np.nan_to_num(correlation), _FORGOTTEN, _STUCK)))
    return min(wanted, _MOST_EVALUATIONS // (2 * _jumps(step_size) + leapfrog_steps(step_size)))


_MOST_TAIL_GAUSSIANS, _MOST_TAIL_NUMBERS = 32, 10**5  # each has d² numbers, which every proposal multiplies by


def _tail_gaussians(density: Density, states: Array, mass_matrix: MassMatrix) -> tuple[Array, Array]:
    """States that lie far from the centre and from each other, and the precisions of normal components there."""
    centres = outlying(states, min(_MOST_TAIL_GAUSSIANS, _MOST_TAIL_NUMBERS // states.shape[1] ** 2 + 1))
    repaired = np.array([spectral(each, np.abs) for each in whitened_hessians(density, centres, mass_matrix.factor)])
    return centres, mass_matrix.inverse.T @ repaired @ mass_matrix.inverse


_DIFFERENCE = 0.01  # in sds. It is far above the emulator's rounding error, and far below its curvature's scale


def whitened_hessians(density: Density, x: Array, factor: Array) -> Array:
    """factorᵀ H factor at each point, by central differences of the gradient along the columns of `factor`."""
    d = x.shape[1]
    steps = _DIFFERENCE * np.stack([factor.T, -factor.T])
    gradients = density.points((x[:, None, None] + steps).reshape(-1, d), Order.GRADIENT).gradient
    ahead, behind = (gradients @ factor).reshape(-1, 2, d, d).swapaxes(0, 1)
    hessians = (ahead - behind) / (2 * _DIFFERENCE)
    return (hessians + hessians.swapaxes(1, 2)) / 2
