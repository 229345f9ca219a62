"""Learning new coordinates for the chains, from one round of curvature."""

from dataclasses import replace

import numpy as np

from steinray._method.evaluation.curvature import evaluate
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, ShardedDensity
from steinray._method.mcmc.coordinates import fit, scales, stretch
from steinray._method.mcmc.coordinates.mapped import Map
from steinray._method.mcmc.coordinates.warp import AT_ONCE, Warp
from steinray._method.mcmc.state import Chains, Experience
from steinray._method.numerics.linalg import TINY, farthest_points
from steinray._method.numerics.mass_matrix import misfit
from steinray._models.base import Points
from steinray._types import Array

_MOST_WARPED = 128  # dimensions. A leapfrog step multiplies each chain by d² numbers for each function of the basis
_FEWEST_POINTS = 96  # fewer could not fit the ramps of even two scales
_POINTS = 384  # several for each function of the basis
_OUTWARDS = 1.3  # the furthest states are moved out by this factor, so that the map holds where the chains go next
_REAL_GAIN = 0.95  # a smaller change in the Fisher divergence is within its noise


def matrices_needed(d: int) -> int:
    """Of d × d numbers, at once: three copies of the Hessians, two of each mapped point's N, and two maps."""
    return (3 * _POINTS + 2 * AT_ONCE + _POINTS) * (d <= _MOST_WARPED)


def _probes(rng: np.random.Generator, states: Array, warp: Map | None, has_prior: bool) -> Array:
    """Some of the states, and some far ones, in the original coordinates."""
    states = rng.permutation(np.unique(states, axis=0))
    columns = warp.scales if isinstance(warp, Warp) else np.arange(states.shape[1])
    mean, sd = states[:, columns].mean(0), np.maximum(states[:, columns].std(0), TINY)
    far = states[farthest_points((states[:, columns] - mean) / sd, min(len(states), _POINTS) // 4)]
    if isinstance(warp, Warp):
        limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(far[:, columns])) if has_prior else np.inf
        far[:, columns] = (mean + _OUTWARDS * (far[:, columns] - mean)).clip(-limit, limit)
    x = np.unique(np.r_[states[: _POINTS - len(far)], far], axis=0)
    return warp.inverse(x) if warp else x


def relearnt(density: ShardedDensity, rng: np.random.Generator, chains: Chains, states: Array) -> Chains:
    """The chains in new coordinates, unless the old or the original ones are as good. `states` are in the old."""
    old, description = chains.warp, density.description
    if not 1 < description.dimension <= _MOST_WARPED or chains.experience.modes:
        return chains
    if len(x := _probes(rng, states, old, description.has_prior)) < _FEWEST_POINTS:
        return chains
    points, curvature = evaluate(density, x)
    if len(rows := np.flatnonzero(points.smooth)) < _FEWEST_POINTS:
        return chains
    points, hessians = points.take(rows), curvature.fetch(density, rows)
    warps = (fit.fit(points, hessians, each) for each in scales.candidates(points.x, hessians))
    maps = [None, old, stretch.fit(points.x, hessians, description.has_prior), *warps]
    seen = old.unwarped(chains.experience.evaluated) if old else chains.experience.evaluated
    misfits = np.array([misfit(warp.warped(seen) if warp else seen) for warp in maps])
    misfits[0] *= _REAL_GAIN
    misfits[1] /= _REAL_GAIN  # a new map has been fitted further out than the old one, so it takes a tie
    return in_coordinates(chains, maps[misfits.argmin()])


def in_coordinates(chains: Chains, new: Map | None) -> Chains:
    """The chains, and the points that they have seen, under another map or none. Their kernel must be fitted anew."""

    def moved(points: Points) -> Points:
        points = chains.warp.unwarped(points) if chains.warp else points
        return new.warped(points) if new else points

    if new is chains.warp:
        return chains
    experience = replace(chains.experience, evaluated=moved(chains.experience.evaluated))
    return replace(chains, points=moved(chains.points), experience=experience, warp=new)


_DIFFERENCE = 1e-4  # in the new coordinates, where a sd is about 1


def in_terms_of(warp: Map, experience: Experience) -> Experience:
    """With the optima alone as its centres, in the new coordinates, so that the chains can still reach them."""
    d, optima = len(experience.metric), experience.optima
    x, hessians = (optima.x, optima.hessians) if optima else (np.empty((0, d)), np.empty((0, d, d)))
    z, steps = warp.forward(x), _DIFFERENCE * np.eye(d)
    columns = np.array([warp.inverse(each + steps) - warp.inverse(each - steps) for each in z]).reshape(-1, d, d)
    precisions = columns @ hessians @ columns.swapaxes(1, 2) / (2 * _DIFFERENCE) ** 2
    finite = np.isfinite(precisions).all((1, 2))
    return replace(experience, centres=z[finite], precisions=precisions[finite])
