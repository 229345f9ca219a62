"""Improving the groups' emulators. Each round of probes tests them, and then joins their nodes."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._method.emulation.check import MOST_ERROR, check_size
from steinray._method.emulator.fit import fewest_nodes
from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, SEEDS, ShardedDensity
from steinray._method.population import check, moves
from steinray._method.population.blocks import Blocks
from steinray._method.population.check import Outcome, Probes
from steinray._method.population.emulator import Cell
from steinray._method.population.fit import fit_cells
from steinray._method.population.moves import Position, Sampler, Tuning
from steinray._method.population.proposals import BlockProposal
from steinray._method.population.search import Found
from steinray._method.population.state import PopulationRun
from steinray._models.base import Order, Points, Target
from steinray._types import Array


def points_of(sampler: Sampler, position: Position) -> Points:
    x = position.x
    return Points(
        x, position.values, sampler.total(position), np.zeros_like(x), np.zeros(len(x), bool), position.predicted
    )


def first_size(c: int) -> int:
    return 2 * fewest_nodes(c)


_FIRST_WIDENING = 1.3


def _from_laplace(found: Found, count: int, widening: float, seed: int, target: Target) -> Points:
    blocks, rng, x = Blocks(target), np.random.default_rng(seed), np.repeat(found.x[:1], count, 0)
    x[:, blocks.shared] += (
        widening * rng.standard_normal((count, len(blocks.shared))) @ np.linalg.cholesky(found.covariance).T
    )
    limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(found.x[0, blocks.own]) + 1)
    x = blocks.with_own(
        x, BlockProposal.given(blocks, x, found.modes).draw(rng, widening, from_prior=False).clip(-limit, limit)
    )
    return Points.rejected(x, blocks.prior.to_user(x), len(blocks.member))


def begin(density: ShardedDensity, rng: np.random.Generator, run: PopulationRun, chains: int) -> PopulationRun:
    """The first design, and the chains' first points, from the search's normal approximations."""
    assert run.found
    grouping = density.description.grouping
    assert grouping
    first = partial(_from_laplace, run.found, first_size(grouping.reach.shape[1]), _FIRST_WIDENING)
    drawn = partial(_from_laplace, run.found, max(chains, _FEWEST_DRAWS), 1)
    design, points = density.apply([partial(job, int(rng.integers(SEEDS))) for job in (first, drawn)])
    calls = Points.concatenate([run.calls, density.points(design.x, Order.PREDICTION)])
    return replace(run, calls=calls, points=points.take(np.arange(chains)), draws=points.x)


_FEWEST_DRAWS = 256  # that show where an emulator is needed
# After a fit. One tuning is enough for fast chains that had settled on a fair emulator, since the next is much like it.
_TUNINGS, _SWEEPS = 5, 4
_CELLS_AT_ONCE = 16  # in one worker's task. It is fixed, so that the draws do not depend on the number of workers
_LOST = 10  # sds of a normal posterior's U, above the median. Such a chain began in a region that has no mass


def _warmed(
    cells: tuple[Cell, ...], found: Found, tuning: Tuning | None, x: Array, tunings: int, seed: int, target: Target
) -> tuple[Tuning, Points, Array]:
    """The moves, tuned on this emulator; the chains' points; and their recent ones."""
    blocks, rng = Blocks(target), np.random.default_rng(seed)
    tuning = tuning or moves.first_tuning(found.x[0, blocks.shared], found.covariance, found.modes)
    sampler, recent, sweeps = Sampler(blocks, cells, tuning), list[Array](), max(_SWEEPS, _FEWEST_DRAWS // len(x))
    position = sampler.at(x)
    for number in range(tunings):
        shares = list[Array]()
        for _ in range(sweeps):
            position, taken = sampler.sweep(rng, position)
            recent, shares = [*recent[-2 * sweeps + 1 :], position.x], [*shares, taken]
        energy = sampler.total(position)
        if number < 2 and (lost := ~(energy < np.median(energy) + _LOST * x.shape[1] ** 0.5)).any() and not lost.all():
            position = sampler.at(
                position.x[np.where(lost, rng.choice(np.flatnonzero(~lost), len(x)), np.arange(len(x)))]
            )
            recent = [position.x]
        sampler = Sampler(blocks, cells, moves.retuned(sampler, np.array(recent), np.mean(shares, 0), found.modes))
    return sampler.tuning, points_of(sampler, position), np.concatenate(recent)


def _cell_count(target: Target) -> int:
    return len(Blocks(target).first_rows)


_DRAWS_OF_MODE = 64


def _needed_at(x: Array, found: Found, seed: int, target: Target) -> Array:
    """The values of the draws x, and of some in each of the groups' lesser modes, which the chains may have left."""
    blocks, rng, some = Blocks(target), np.random.default_rng(seed), x[-_DRAWS_OF_MODE:]
    proposals = (BlockProposal.given(blocks, some, found.modes.take([i])) for i in range(1, len(found.modes)))
    return target.to_user(
        np.concatenate([x, *(blocks.with_own(some, each.draw(rng, from_prior=False)) for each in proposals)])
    )


def refitted(density: ShardedDensity, rng: np.random.Generator, run: PopulationRun) -> PopulationRun | None:
    """With an emulator of all the calls, and chains that have settled on it. None if there can be none."""
    assert run.found
    assert run.points
    assert run.draws is not None
    count, values = density.apply([_cell_count, partial(_needed_at, run.draws, run.found, int(rng.integers(SEEDS)))])
    calls = run.calls.values, run.calls.predicted
    shards = [range(start, min(count, start + _CELLS_AT_ONCE)) for start in range(0, count, _CELLS_AT_ONCE)]
    shapes = tuple(cell.shape for cell in run.cells)
    parts = density.apply(
        [partial(fit_cells, each, calls, values, shapes, int(rng.integers(SEEDS))) for each in shards]
    )
    if None in parts:
        return None
    cells = tuple(cell for part in parts for cell in part)
    tunings = 1 if run.trials and is_fair(run) and not run.is_slow else _TUNINGS
    job = partial(_warmed, cells, run.found, run.tuning, run.points.x, tunings, int(rng.integers(SEEDS)))
    tuning, points, draws = density.apply([job])[0]
    if not np.isfinite(points.energy).all():
        return None
    return replace(run, cells=cells, tuning=tuning, points=points, draws=draws, fitted=len(run.calls), checked=False)


def _probes(
    cells: tuple[Cell, ...], tuning: Tuning, draws: Array, count: int, bold: bool, seed: int, target: Target
) -> Probes:
    return check.choose(Sampler(Blocks(target), cells, tuning), np.random.default_rng(seed), draws, count, bold=bold)


def _outcome(probes: Probes, calls: Points, tries: int, target: Target) -> Outcome:
    return check.outcome_of(Blocks(target), probes, calls, tries)


def probed(
    density: ShardedDensity, rng: np.random.Generator, run: PopulationRun, draws: Array, tries: int
) -> PopulationRun:
    """One round of fresh calls about `draws`, and another for any that failed as a whole.

    One group's wild probe can fail a call for all of them. If the model fails at a plain draw too, that is lost mass.
    """
    assert run.tuning
    count = check_size(len(run.cells[0].mean), max(len(cell.nodes) for cell in run.cells))
    choose = partial(_probes, run.cells, run.tuning, draws)
    probes = density.apply([partial(choose, count, True, int(rng.integers(SEEDS)))])[0]
    calls = density.points(probes.x, Order.PREDICTION)
    if len(failed := np.flatnonzero(np.isnan(calls.predicted).all(1))):
        again = density.apply([partial(choose, len(failed), False, int(rng.integers(SEEDS)))])[0]
        probes, calls = probes.put(failed, again), calls.put(failed, density.points(again.x, Order.PREDICTION))
    outcome = replace(density.apply([partial(_outcome, probes, calls, tries)])[0], calls=count + len(failed))
    trials = (*run.trials, (density.tally.calls, outcome))
    return replace(run, calls=Points.concatenate([run.calls, calls]), trials=trials)


def is_worth_a_check(run: PopulationRun) -> bool:
    """Before slow chains are run, one lucky trial is not enough."""
    return all(outcome.bound <= MOST_ERROR for _, outcome in run.trials[-2 if run.is_slow else -1 :])


_PATIENCE = 4  # rounds
_REAL_GAIN = 0.6  # of the bound, over that many
_MOST_TRIALS = 20


def has_stopped_improving(run: PopulationRun) -> bool:
    bounds = [outcome.bound for _, outcome in run.trials]
    stalled = len(bounds) > _PATIENCE + 1 and min(bounds[-_PATIENCE:]) > _REAL_GAIN * min(bounds[:-_PATIENCE])
    return stalled or len(bounds) >= _MOST_TRIALS


_FAIR = 0.5  # an error in U, under which delayed acceptance lets most proposals through
_MOST_UNSEEN = 0.005  # of the mass. Delayed acceptance would hardly ever propose it


def is_fair(run: PopulationRun) -> bool:
    """Going by the last three trials, since one alone is noisy."""
    misplaced, unseen = np.median([(outcome.misplaced, outcome.unseen) for _, outcome in run.trials[-3:]], 0)
    return bool(misplaced <= _FAIR and unseen <= _MOST_UNSEEN)
