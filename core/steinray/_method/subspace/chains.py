"""The chains on a field. An epoch is a warm-up in one subspace, and then a window of draws under frozen moves.

The warm-up has stages of growing length. After each, the mass matrix and the surrogate are fitted again. An epoch whose
moves turn out slow gives way to another, in a fresh subspace, and at last to trajectories on the model itself.
"""

import math
from dataclasses import field, replace
from functools import partial

import numpy as np

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.numerics.linalg import dot
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.optima import Optima
from steinray._method.subspace import checks, mass, moves, reach, surrogate
from steinray._method.subspace.checks import FieldCheck
from steinray._method.subspace.detours import Detours, Ends
from steinray._method.subspace.informed import Subspace
from steinray._method.subspace.moves import NoiseTable, Proposal
from steinray._method.subspace.rounds import Solver
from steinray._method.subspace.sizes import fewest_kept
from steinray._method.subspace.surrogate import GradientSamples, Surrogate
from steinray._models.base import Points
from steinray._records import record
from steinray._settings import Settings
from steinray._types import Array

STAGES = (3, 6, 12, 16)  # transitions
FINAL = ("verified", "failed_calls", "modes")  # the endings of an epoch that end the run
_FIRST_STEP = 0.25
_CAUTION = 0.6  # of the step, after a window in which too many trajectories diverged
# The shares of trajectories that the integrator may lose. A surrogate's steps are nearly free, so it is given more.
_MODEL_LOSS, _SURROGATE_LOSS = 0.2, 0.05
# The share of accepted moves with which each stage is the last. The next one costs more, so it must be needed more.
_ENOUGH = (0.9, 0.75, 0.6, 0.0)
_POOR = 0.3  # with less, chains stay so long where the surrogate errs that the model's own gradients are the cheaper
# Trajectories on the surrogate that make one proposal, in the first epoch and in later ones. Along a curved ridge, one
# quarter turn leaves a correlation of about a half.
_LEGS = (3, 8)
_PATIENCE = 96  # transitions, doubled in each epoch, after which a window is given up if its R-hat is still above
_SLOW_RHAT = 1.1
_GROWTH = (1.1, 1.25)  # of the window, between two checks


@record("warm_up")
class WarmUp:
    """The current stage so far."""

    moved: Array  # (n,): whether each chain has
    stage: int = 0
    accepted: tuple[float, ...] = ()  # the mean chance of acceptance, in each transition
    coordinates: tuple[Array, ...] = ()  # (n, k) after each transition, for the mass matrix
    gradients: tuple[Array, ...] = ()


@record("field_chains")
class FieldChains:
    """The window's `x` holds only the watched quantities. It keeps every `spacing`-th transition."""

    points: Points
    mass: MassMatrix
    step: float
    warm_up: WarmUp | None
    samples: GradientSamples | None  # while the surrogate is being learnt
    surrogate: Surrogate | None
    table: NoiseTable | None
    epoch: int = 0
    transitions: int = 0  # in all epochs
    ends: Ends | None = None  # between the two rounds of a pair
    window: Window = field(default_factory=Window)
    spacing: int = 1
    check_at: int = 0  # a length of the window
    diagnosis: Diagnosis | None = None  # at the latest check
    field_check: FieldCheck | None = None  # likewise, if the watched quantities passed
    ending: str | None = None  # one of FINAL; or "slow", or "misled" by the surrogate: then another epoch begins

    def shortfall(self, settings: Settings) -> float:
        """Roughly how many times longer the window must be, by the latest check."""
        assert self.diagnosis
        return max(self.diagnosis.shortfall(settings), self.field_check.shortfall(settings) if self.field_check else 0)

    def passes(self, settings: Settings) -> bool:
        found = self.diagnosis, self.field_check
        return bool(found[0] and found[1] and not found[0].faults(settings) and found[1].shortfall(settings) <= 1)


def begin(solver: Solver, subspace: Subspace, points: Points, earlier: FieldChains | None) -> FieldChains:
    """An epoch, from `points` with their gradients."""
    epoch, samples, model, table = earlier.epoch + 1 if earlier else 0, None, None, None
    if subspace.weights.size and not (earlier and (earlier.ending == "misled" or not earlier.surrogate)):
        samples = GradientSamples.of(subspace)
        model = surrogate.fit(solver, subspace, samples, points)
        table = solver.evaluator.apply([partial(NoiseTable.about, points.x.mean(0))])[0]
    first = mass.by_curvature(subspace, points.x @ subspace.basis.T, points.gradient @ subspace.basis.T)
    warm_up, transitions = WarmUp(np.zeros(len(points), bool)), earlier.transitions if earlier else 0
    return FieldChains(points, first, _FIRST_STEP, warm_up, samples, model, table, epoch, transitions)


def _tested(
    rng: np.random.Generator, chains: FieldChains, end: Points, added: Array
) -> tuple[FieldChains, Array, Array]:
    """The chains after a Metropolis test, each one's chance, and whether it moved. `added` joins the rise in U."""
    chance = np.nan_to_num(np.exp(np.minimum(0, chains.points.energy - end.energy - added)))
    moved = rng.random(len(end)) < chance
    return replace(chains, points=chains.points.accept(moved, end), transitions=chains.transitions + 1), chance, moved


def transition(
    solver: Solver, rng: np.random.Generator, subspace: Subspace, chains: FieldChains
) -> tuple[FieldChains, Proposal, Array]:
    """One move of every chain. Also what was proposed, and each one's chance of acceptance."""
    start, model, earlier = chains.points, chains.surrogate, chains.ends
    if not (model and chains.table):
        proposal = moves.by_model(solver, rng, subspace, chains.mass, chains.step, start)
        assert proposal.points
        chains, chance, _ = _tested(rng, chains, proposal.points, proposal.kinetic)
        return chains, proposal, chance
    legs = _LEGS[min(chains.epoch, len(_LEGS) - 1)]
    trajectories = partial(
        moves.by_surrogate, solver, rng, subspace, chains.mass, chains.step, model, chains.table, legs
    )
    if chains.samples:
        proposal = trajectories(start.x)
        end, samples = surrogate.learning_from(solver, subspace.basis, chains.samples, proposal.x)
        chains, chance, _ = _tested(rng, replace(chains, samples=samples), end, proposal.kinetic)
        return chains, proposal, chance
    detours = Detours(solver, subspace, model, trajectories)
    proposal, ends = detours.second(rng, start, earlier) if earlier else detours.first(rng, start)
    chains, chance, moved = _tested(rng, chains, ends.points, np.where(ends.waiting, np.inf, ends.added))
    return replace(chains, ends=None if earlier else ends.after(start, moved)), proposal, chance


def _tuned(chains: FieldChains, proposal: Proposal) -> float:
    """The error in energy goes as the square of the step. Ending at a wall says nothing of the step."""
    errors = proposal.error[np.isfinite(proposal.error)]
    loss = 1 - np.exp(-np.maximum(errors, 0)).mean() if len(errors) else 1
    wanted = (_SURROGATE_LOSS if chains.surrogate else _MODEL_LOSS) / math.sqrt(1 + chains.epoch)
    factor = np.clip(wanted / max(loss, wanted / 16), 1 / 16, 16) ** 0.25
    return float(min(moves.QUARTER_TURN, chains.step * factor))


def _without_stragglers(rng: np.random.Generator, points: Points, moved: Array) -> Points:
    """A chain that has not moved in a whole stage, and fits worse than all that have, copies one of those."""
    misfit = points.energy - dot(points.x, points.x) / 2
    if moved.mean() < 0.5:
        return points
    stuck = np.flatnonzero(~moved & (misfit > misfit[moved].max()))
    return points.put(stuck, points.take(rng.choice(np.flatnonzero(moved), len(stuck))))


def _after_stage(
    solver: Solver, rng: np.random.Generator, subspace: Subspace, chains: FieldChains, stage: WarmUp
) -> FieldChains:
    """The last stage keeps its mass matrix, to which the step has been tuned."""
    accepted, last = float(np.mean(stage.accepted[-STAGES[0] :])), stage.stage == len(STAGES) - 1
    chains = replace(chains, points=_without_stragglers(rng, chains.points, stage.moved))
    if chains.samples and last and accepted < _POOR:
        return replace(chains, ending="misled")
    if chains.samples:
        chains = replace(chains, surrogate=surrogate.fit(solver, subspace, chains.samples, chains.points))
    # The mass matrix needs a stage to learn from, and more in a later epoch, unless the posterior is all but normal.
    learnt = stage.stage > min(1, chains.epoch) or moves.steps_for(chains.step) <= 2
    if last or (learnt and accepted > _ENOUGH[stage.stage]):
        return replace(chains, warm_up=None, samples=None)
    fitted = mass.by_draws(subspace, np.concatenate(stage.coordinates), np.concatenate(stage.gradients))
    return replace(chains, mass=fitted, warm_up=WarmUp(np.zeros_like(stage.moved), stage.stage + 1))


def warm(solver: Solver, rng: np.random.Generator, subspace: Subspace, before: FieldChains) -> FieldChains:
    """One transition of the warm-up."""
    stage = before.warm_up
    assert stage
    chains, proposal, chance = transition(solver, rng, subspace, before)
    # The mass matrix is for the energy that drives the trajectories, so it learns from a chain on that energy.
    ends = (rng.random(len(chance)) < np.exp(-proposal.error)).astype(int), np.arange(len(chance))
    stage = WarmUp(
        stage.moved | (chains.points.energy != before.points.energy),
        stage.stage,
        (*stage.accepted, float(chance.mean())),
        (*stage.coordinates, proposal.coordinates[ends]),
        (*stage.gradients, proposal.gradients[ends]),
    )
    chains = replace(chains, step=_tuned(chains, proposal), warm_up=stage)
    return _after_stage(solver, rng, subspace, chains, stage) if len(stage.accepted) == STAGES[stage.stage] else chains


def _thinned(chains: FieldChains) -> FieldChains:
    """Every other draw goes."""
    window = chains.window
    kept = {at // 2: each for at, each in zip(window.predicted_at, window.predicted, strict=True) if at % 2 == 0}
    window = replace(window, x=window.x[::2], values=window.values[::2], energy=window.energy[::2])
    window = replace(window, predicted=tuple(kept.values()), predicted_at=tuple(kept))
    # The share of divergent trajectories is judged against the draws that are kept.
    window = replace(window, divergent=math.ceil(window.divergent / 2))
    return replace(chains, window=window, spacing=2 * chains.spacing, check_at=math.ceil(chains.check_at / 2))


def _diagnosed(
    solver: Solver, rng: np.random.Generator, subspace: Subspace, chains: FieldChains, settings: Settings, overdue: bool
) -> FieldChains:
    """The dearer checks are made only once the others have passed, or the window is `overdue`."""
    window, diagnosis = chains.window, checks.diagnose(chains.window)
    field_check = None if diagnosis.faults(settings) else FieldCheck.of(window)
    chains = replace(chains, diagnosis=diagnosis, field_check=field_check)
    if not (chains.passes(settings) or (overdue and chains.surrogate)):
        return chains
    axes, beyond = checks.axes(solver.description, subspace), np.zeros_like(diagnosis.beyond)
    along = slice(1, 1 + len(axes))  # the misfit comes first
    ess = np.fmin(settings.min_ess, diagnosis.ess.min())  # chance leaves more out of a window that is not yet full
    probe = reach.Probe(solver, chains.points, axes, np.concatenate(window.x)[:, along])
    beyond[along] = probe.beyond(rng, ess, follows=chains.passes(settings))
    return replace(chains, diagnosis=replace(diagnosis, beyond=beyond))


def _checked(
    solver: Solver,
    rng: np.random.Generator,
    subspace: Subspace,
    chains: FieldChains,
    settings: Settings,
    optima: Optima,
) -> FieldChains:
    overdue = len(chains.window) * chains.spacing >= _PATIENCE * 2**chains.epoch
    chains = _diagnosed(solver, rng, subspace, chains, settings, overdue)
    window, diagnosis = chains.window, chains.diagnosis
    assert diagnosis
    if diagnosis.too_many_failures:
        return replace(chains, ending="failed_calls")
    if chains.passes(settings):
        return replace(chains, ending="modes" if checks.misses_a_rival(window, optima) else "verified")
    if chains.surrogate and diagnosis.beyond.any():
        return replace(chains, ending="misled")
    if window.diverges and moves.steps_for(chains.step) < moves.MOST_STEPS:
        chains = replace(chains, window=Window(), spacing=1, check_at=0, diagnosis=None, field_check=None)
        return replace(chains, step=_CAUTION * chains.step, ends=None)
    if window.diverges or (overdue and not diagnosis.rhat.max() <= _SLOW_RHAT):
        moving = (np.diff(window.energy, axis=0) != 0).mean(0).min() > _POOR  # then the posterior is to blame
        return replace(chains, ending="slow" if moving or not chains.epoch else "misled")
    return replace(chains, check_at=math.ceil(len(window) * np.clip(chains.shortfall(settings), *_GROWTH)))


def draw(
    solver: Solver,
    rng: np.random.Generator,
    subspace: Subspace,
    chains: FieldChains,
    settings: Settings,
    optima: Optima,
    most: int,
) -> FieldChains:
    """One more draw of each chain, and the checks if they are due. The window is thinned once it has the `most`."""
    if len(chains.window) >= most:
        chains = _thinned(chains)
    before, divergent = solver.evaluator.tally, 0
    for _ in range(chains.spacing):
        chains, proposal, _ = transition(solver, rng, subspace, chains)
        divergent += proposal.divergent
    seen = replace(chains.points, x=checks.watched(solver.description, subspace, optima, chains.points))
    divergent = math.ceil(divergent / chains.spacing)
    chains = replace(
        chains, window=chains.window.with_draw(seen, before, solver.evaluator.tally, np.empty(0), divergent)
    )
    due = len(chains.window) >= min(most, chains.check_at or fewest_kept(settings, len(seen)))
    return _checked(solver, rng, subspace, chains, settings, optima) if due else chains
