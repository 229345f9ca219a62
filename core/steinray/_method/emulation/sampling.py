"""Markov chains on the emulator, and then the check of it. The chains cost no call, so they meet stricter criteria."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from steinray._diagnostics import convergence
from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._diagnostics.verdict import RELIABLE_DRAWS
from steinray._method.emulation import check, regions
from steinray._method.emulation.pool import pool_of
from steinray._method.emulation.sharded import ShardedEmulator, hessians_of
from steinray._method.emulation.state import Emulation, EmulatorChains
from steinray._method.emulator.density import EmulatedDensity, Emulator, emulated_coordinates
from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.mcmc import tail_probe
from steinray._method.mcmc.moves import pilot
from steinray._method.numerics import mixtures
from steinray._method.numerics.linalg import ScaledEigen, cholesky, covariance
from steinray._models.base import Order, Points, Target
from steinray._models.calls import Tally
from steinray._settings import Settings
from steinray._types import Array

# The draws' own error is then a third of the check's limit, so that together they are still accurate.
_LEAST_ESS, _MOST_RHAT = 4000, 1.01


def criteria(settings: Settings) -> Settings:
    stricter = {"min_ess": max(settings.min_ess, _LEAST_ESS), "max_rhat": min(settings.max_rhat, _MOST_RHAT)}
    return settings.model_copy(update=stricter)


_CENTRES = 32  # normal components of the independence proposal, in each region however light it is


def tuned_sweep(density: EmulatedDensity, rng: np.random.Generator, emulation: Emulation, x: Array) -> pilot.Sweep:
    """Moves for the whole of the emulator's posterior, from pilot chains that start at x."""
    known = np.concatenate([region.draws for region in emulation.regions])
    centres = np.concatenate([rng.choice(region.draws, _CENTRES) for region in emulation.regions])
    factors = [cholesky(covariance(region.draws)) for region in emulation.regions]
    precisions = ScaledEigen.of(hessians_of(density, factors, centres)).absolute()
    sample = emulation.draw(rng, len(known))
    mixture = mixtures.defensive(sample.mean(0), covariance(sample), centres, precisions)
    return pilot.tune(density, rng, np.r_[x, sample[: max(0, pilot.PILOT_CHAINS - len(x))]], known, mixture)[0]


_BURN_IN = 3  # sweeps, each of which all but forgets its start
_IMPORTANCE_DRAWS = 20_000  # for the emulator's evidence, to well under the error that the check leaves


def _begin(emulation: Emulation, x: Array, seed: int, target: Target) -> EmulatorChains:
    assert emulation.emulator
    density, rng = EmulatedDensity(emulation.emulator, target), np.random.default_rng(seed)
    x = np.where(np.isfinite(density.energy(x))[:, None], x, emulation.draw(rng, len(x)))
    sweep, points = tuned_sweep(density, rng, emulation, x), density.points(x, Order.GRADIENT)
    for _ in range(_BURN_IN):
        points = sweep.run(density, rng, points)
    log_weights, walled = regions.log_weights(density, rng, sweep.mixture, _IMPORTANCE_DRAWS), 0.0
    if any(len(patch.failed) for patch in emulation.emulator.patches):
        walled = regions.walled_mass(density, rng, sweep.mixture)
    return EmulatorChains(
        replace(points, values=target.to_user(points.x)), sweep, walled, Window(log_weights=log_weights)
    )


def _draw(
    emulator: Emulator, sweep: pilot.Sweep, points: Points, count: int, seed: int, target: Target
) -> list[Points]:
    density, rng, draws = EmulatedDensity(emulator, target), np.random.default_rng(seed), []
    for _ in range(count):
        points = sweep.run(density, rng, replace(points, values=points.values[:, :0]))
        draws.append(replace(points, values=target.to_user(points.x)))
    return draws


# Chains in one worker's task. It is fixed, so that the draws do not depend on the number of workers.
# Fewer would take nearly as long, since the time then goes to Python and not to arithmetic.
_SHARD = 128
_FIRST_LENGTH = 40  # draws of each chain. With fewer, R-hat's own noise reaches its limit
_MOST_DRAWS = 10_000  # in one step, which keeps it to seconds
_SLOWEST = 12  # times the length that independent draws would need. Past that the moves are tuned again
_MOST_TUNINGS = 2
_MOST_CHECKS = 6  # an emulator that fails so many, though it expects to pass, is wrong in a way that it cannot see


@dataclass(frozen=True)
class Sampling:
    """The chains and the check, as a `Stage`."""

    settings: Settings

    def begin(self, density: ShardedDensity, rng: np.random.Generator, emulation: Emulation, x: Array) -> Emulation:
        chains = density.apply([partial(_begin, replace(emulation, chains=None), x, int(rng.integers(SEEDS)))])[0]
        return replace(emulation, chains=chains, verifying=True)

    def _criteria(self, emulation: Emulation) -> Settings:
        """Stricter ones than the usual can wait for the check, since a new emulator needs new chains."""
        return criteria(self.settings if emulation.passed else Settings.parse({}))

    def converged(self, emulation: Emulation) -> bool:
        chains = emulation.chains
        return bool(chains and chains.diagnosis and not chains.diagnosis.faults(self._criteria(emulation)))

    def step(self, density: ShardedDensity, rng: np.random.Generator, emulation: Emulation) -> Emulation:
        assert emulation.chains
        if self.converged(emulation):
            return _checked(density, rng, emulation, emulation.chains)
        chains, wanted = emulation.chains, self._criteria(emulation)
        independent = max(_FIRST_LENGTH, math.ceil(wanted.min_ess / len(chains.points)))
        if len(chains.window) < _SLOWEST * independent:
            count = max(independent - len(chains.window), len(chains.window) // 2)
            count = min(count, max(_FIRST_LENGTH, _MOST_DRAWS // len(chains.points)))
            return replace(emulation, chains=_longer(density, rng, emulation, chains, count, wanted))
        if chains.tunings >= _MOST_TUNINGS or emulation.checked:
            return replace(emulation, given_up=True)
        emulation = self.begin(density, rng, emulation, chains.points.x)
        assert emulation.chains
        return replace(emulation, chains=replace(emulation.chains, tunings=chains.tunings + 1))


def _longer(
    density: ShardedDensity,
    rng: np.random.Generator,
    emulation: Emulation,
    chains: EmulatorChains,
    count: int,
    wanted: Settings,
) -> EmulatorChains:
    assert emulation.emulator
    shards = np.array_split(np.arange(len(chains.points)), math.ceil(len(chains.points) / _SHARD))
    draw = partial(_draw, emulation.emulator, chains.sweep)
    jobs = [partial(draw, chains.points.take(rows), count, int(rng.integers(SEEDS))) for rows in shards]
    window = chains.window
    for parts in zip(*density.apply(jobs), strict=True):
        points = Points.concatenate(list(parts))
        window = window.with_draw(points, Tally(), Tally(), np.empty(0))
    diagnosis = _allowing_for_minor_modes(Diagnosis.of(window), emulation)
    if not diagnosis.faults(wanted):
        emulated = ShardedEmulator(density, emulation.emulator, emulation.regions)
        diagnosis = replace(diagnosis, beyond=tail_probe.probe(emulated, window)[0])
    return replace(chains, points=points, window=window, diagnosis=diagnosis)


_MINOR = 0.02  # of the mass. A far mode with less cannot give a sd to the stricter limit in the longest window


def _allowing_for_minor_modes(diagnosis: Diagnosis, emulation: Emulation) -> Diagnosis:
    """A minor mode far from the rest looks like a heavy tail, and decides a sd. Exact chains would do no better.

    So the tails are judged without it, and its weight need only give the sd to the usual limit. Where it has too few
    draws for even that, the verdict warns of it.
    """
    assert emulation.emulator
    shares, x = softmax([region.log_mass for region in emulation.regions]), np.array(diagnosis.window.x)
    owner = emulation.emulator.owners(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])
    counts, minor = np.bincount(owner.ravel(), minlength=len(shares)), shares < _MINOR
    if not 0 < counts[minor].sum() < owner.size / 4:
        return diagnosis

    def without(patches: Array) -> Array:
        rest, left_out = x.copy(), patches[owner]
        rest[left_out] = x[~left_out][: left_out.sum()]
        return rest

    major, drawn = without(minor), without(minor & (np.maximum(counts, shares * owner.size) < RELIABLE_DRAWS))
    within, whole = (convergence.by_parameter(convergence.relative_sd_error, each) for each in (major, drawn))
    tail_index = convergence.by_parameter(convergence.tail_index, major)
    return replace(diagnosis, sd_error=np.maximum(within, whole / 2), tail_index=tail_index)


_POOLED_DRAWS = 4000


def _probes(emulation: Emulation, draws: Array, count: int, seed: int, target: Target) -> check.Probes:
    assert emulation.emulator
    pool = pool_of(EmulatedDensity(emulation.emulator, target), emulation.regions, draws)
    return check.choose(np.random.default_rng(seed), pool, count)


def _checked(
    density: ShardedDensity, rng: np.random.Generator, emulation: Emulation, chains: EmulatorChains
) -> Emulation:
    """One round of fresh calls. If the emulator fails, they join its nodes."""
    assert emulation.emulator
    nodes = sum(len(patch.nodes) for patch in emulation.emulator.patches)
    count = check.check_size(len(emulated_coordinates(density.description)), min(nodes, density.tally.calls))
    draws = rng.permutation(np.concatenate(chains.window.x))[:_POOLED_DRAWS]
    job = partial(_probes, replace(emulation, chains=None), draws, count, int(rng.integers(SEEDS)))
    probes = density.apply([job])[0]
    found = density.points(probes.pool.x, Order.VALUE)
    outcome = check.outcome_of(probes, found.energy, len(emulation.checks) + 1)
    calls = Points.concatenate([emulation.calls, found])
    emulation = replace(emulation, calls=calls, checks=(*emulation.checks, outcome), checked=True)
    if emulation.passed:
        return emulation
    return replace(emulation, design=found.x[:0], given_up=len(emulation.checks) >= _MOST_CHECKS)
