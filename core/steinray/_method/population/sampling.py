"""The chains on the groups' emulators, and if those cannot pass a check, delayed acceptance by the model itself."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from steinray._diagnostics import convergence
from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.evaluation.density import SEEDS, ShardedDensity
from steinray._method.population import check
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Cell
from steinray._method.population.learning import points_of
from steinray._method.population.moves import Sampler, Tuning
from steinray._method.population.state import Chains, PopulationRun
from steinray._models.base import Order, Points, Target
from steinray._models.calls import Tally
from steinray._settings import Settings
from steinray._types import Array

# With 128 chains, a stricter R-hat than the user's would ask for several times as many draws.
_LEAST_ESS = 2500


def criteria(settings: Settings) -> Settings:
    """For chains on the emulator, whose own error adds to theirs."""
    return settings.model_copy(update={"min_ess": max(settings.min_ess, _LEAST_ESS)})


_SHARD = 128  # chains in one worker's task. It is fixed, so that the draws do not depend on the number of workers
_SWEEPS_IN_STEP = 16  # which keeps a step to seconds
_SHORTEST = 48  # draws of each chain. With fewer, the noise in the worst of many R-hats reaches its limit
_MOST_SWEEPS = 64  # between two true calls, so that one step stays short


def _draw(
    cells: tuple[Cell, ...], tuning: Tuning, x: Array, count: int, spacing: int, seed: int, target: Target
) -> list[Points]:
    sampler, rng, draws = Sampler(Blocks(target), cells, tuning), np.random.default_rng(seed), []
    position = sampler.at(x)
    for _ in range(count):
        for _ in range(spacing):
            position = sampler.sweep(rng, position)[0]
        draws.append(points_of(sampler, position))
    return draws


def drawn(
    density: ShardedDensity, rng: np.random.Generator, run: PopulationRun, count: int, spacing: int
) -> list[Points]:
    assert run.points
    assert run.tuning
    shards = np.array_split(run.points.x, math.ceil(len(run.points) / _SHARD))
    jobs = [partial(_draw, run.cells, run.tuning, x, count, spacing, int(rng.integers(SEEDS))) for x in shards]
    return [Points.concatenate(list(parts)) for parts in zip(*density.apply(jobs), strict=True)]


_MINOR = 0.02  # of a group's mass. A far mode with less cannot give a sd to the usual limit in the longest window


def _diagnosed(window: Window, density: ShardedDensity, run: PopulationRun) -> Diagnosis:
    """A sd may be sure on either scale: a population's sd that is now and then near zero has a long tail in z alone.

    A group's minor mode looks like a heavy tail too. Its block need not give a sd, and the verdict then warns.
    """
    assert run.found
    assert density.description.grouping
    found, values, mass = Diagnosis.of(window), np.array(window.values), run.found.mode_mass
    minor = density.description.grouping.columns[0][((mass > 0) & (mass < _MINOR)).any(0)].ravel()
    error, index = (
        convergence.by_parameter(each, values) for each in (convergence.relative_sd_error, convergence.tail_index)
    )
    error[minor] = index[minor] = 0
    return replace(found, sd_error=np.fmin(found.sd_error, error), tail_index=np.fmin(found.tail_index, index))


def _thinned(window: Window) -> Window:
    """Every other draw. No prediction is kept, since later ones are enough for the result."""
    return Window(window.x[1::2], window.values[1::2], window.energy[1::2])


def longer(density: ShardedDensity, rng: np.random.Generator, run: PopulationRun, wanted: Settings) -> PopulationRun:
    """A window that falls short is thinned if its draws are far from independent, which bounds its memory."""
    assert run.chains
    assert run.points
    window, spacing = run.chains.window, run.chains.spacing
    quarter = math.ceil(max(_SHORTEST, 1.5 * wanted.min_ess / len(run.points)) / 4)  # of the length at its first check
    last = run.chains.diagnosis
    if last and len(window) >= (32 if 4 * last.ess.min() > len(window) * len(run.points) else 8) * quarter:
        window, spacing = _thinned(window), 2 * spacing
    stride = quarter * max(1, len(window) // (8 * quarter) * 2)
    goal = max(4 * quarter, stride * (1 + len(window) // stride))
    for points in (
        draws := drawn(density, rng, run, min(goal - len(window), max(1, _SWEEPS_IN_STEP // spacing)), spacing)
    ):
        window = window.with_draw(points, Tally(), Tally(), np.empty(0))
    diagnosis = _diagnosed(window, density, run) if len(window) == goal else None
    return replace(run, points=draws[-1], chains=Chains(window, spacing, diagnosis))


_JUDGED_SWEEPS, _HOPELESS_SWEEPS = 400, 6000


def is_too_slow(chains: Chains, wanted: Settings) -> bool:
    """Going by the sweeps that they have made, or that the usual criteria would take."""
    if not (chains.diagnosis and chains.diagnosis.faults(wanted)):
        return False
    sweeps, usual = chains.spacing * len(chains.diagnosis.window), Settings.parse({})
    most = _HOPELESS_SWEEPS * max(1, wanted.min_ess / _LEAST_ESS)
    return sweeps >= _JUDGED_SWEEPS and sweeps * max(1, chains.diagnosis.shortfall(usual)) > most


def _log_weights(cells: tuple[Cell, ...], tuning: Tuning, seed: int, target: Target) -> Array:
    sampler, rng = Sampler(Blocks(target), cells, tuning), np.random.default_rng(seed)
    return check.log_weights(sampler, rng, check.shared_proposals(sampler, rng))


def with_evidence(density: ShardedDensity, rng: np.random.Generator, run: PopulationRun) -> PopulationRun:
    assert run.chains
    assert run.tuning
    weights = density.apply([partial(_log_weights, run.cells, run.tuning, int(rng.integers(SEEDS)))])[0]
    return replace(run, chains=replace(run.chains, window=replace(run.chains.window, log_weights=weights)))


_BURN_IN = 4  # transitions, from draws of the emulator's posterior
_FIRST_CHECK, _CHECK_GROWTH = 12, 4  # transitions. After that, the window is checked each time it grows by a quarter
_FEWEST_ACCEPTED = 0.3


def made_exact(density: ShardedDensity, run: PopulationRun) -> PopulationRun:
    """From chains that have run on the emulator. Their spacing becomes what makes draws nearly independent."""
    assert run.chains
    assert run.chains.diagnosis
    assert run.points
    draws = len(run.chains.window) * len(run.points)
    spacing = math.ceil(
        min(_MOST_SWEEPS, 2 * run.chains.spacing * draws / np.nan_to_num(run.chains.diagnosis.ess, nan=1).min())
    )
    return replace(run, chains=Chains(spacing=spacing, exact=density.points(run.points.x, Order.PREDICTION)))


def exact_transition(density: ShardedDensity, rng: np.random.Generator, run: PopulationRun) -> PopulationRun:
    """Sweeps on the emulator are reversible, so one true call for each chain corrects them (Christen and Fox, 2005)."""
    assert run.chains
    assert run.chains.exact
    assert run.points
    chains, old, before = run.chains, run.chains.exact, density.tally
    proposed = drawn(density, rng, run, 1, chains.spacing)[0]
    new = density.points(proposed.x, Order.PREDICTION)
    taken = np.log(rng.random(len(new))) < (proposed.energy - new.energy) - (run.points.energy - old.energy)
    exact, transitions = old.accept(taken, new), chains.transitions + 1
    window = chains.window.with_draw(exact, before, density.tally, np.empty(0)) if transitions > _BURN_IN else Window()
    checked = len(chains.diagnosis.window) if chains.diagnosis else 0
    due = len(window) >= max(_FIRST_CHECK, checked + checked // _CHECK_GROWTH)
    diagnosis = _diagnosed(window, density, run) if due else chains.diagnosis
    chains = Chains(window, chains.spacing, diagnosis, exact, transitions, chains.accepted + float(taken.mean()))
    return replace(run, points=run.points.accept(taken, proposed), chains=chains)


def is_stuck(chains: Chains) -> bool:
    return chains.transitions >= _BURN_IN and chains.accepted < _FEWEST_ACCEPTED * chains.transitions
