"""A rough estimate of the work that a run has left."""

import math
from typing import NamedTuple

from steinray._method.emulation.check import check_size
from steinray._method.emulation.design import first_size
from steinray._method.emulator.density import emulated_coordinates
from steinray._method.mcmc.schedule import FIRST_CHECK
from steinray._method.mcmc.state import Chains
from steinray._method.plan import Plan
from steinray._method.population import learning, search
from steinray._method.start.multistart import STARTS
from steinray._method.start.thrifty.candidates import design_size
from steinray._method.start.thrifty.search import FIRST_STARTS
from steinray._method.state import State
from steinray._method.subspace import chains as field_chains
from steinray._method.subspace import sizes
from steinray._method.subspace.moves import steps_for
from steinray._models.base import Description, Order
from steinray._settings import Settings

# What an easy posterior takes in each stage.
_USUAL_STEPS, _USUAL_ITERATIONS, _USUAL_TRANSITIONS = 14, 3, 24
_ON_ITS_WAY = 4  # a shortfall. A larger one says more of a fault in the moves than of the draws that are needed


class Rounds(NamedTuple):
    """Some rounds of one width."""

    repeats: int
    points: int
    calls: int  # for each point


_USUAL_DESIGNS = 2  # that an emulator takes


def _emulated_rounds(plan: Plan, settings: Settings, description: Description, state: State | None) -> list[Rounds]:
    k, emulation, rounds = len(emulated_coordinates(description)), state and state.emulation, []
    if plan.search and not emulation:
        width = FIRST_STARTS * (k + 1) // 3 if description.observations else 3 * k
        rounds = [Rounds(1, design_size(description), 1)] if not (state and state.begun) else []
        rounds.append(Rounds(max(2, _USUAL_STEPS - (state.iteration if state else 0)), width, 1))
    if not emulation or emulation.design is not None:
        rounds.append(Rounds(1 if emulation else _USUAL_DESIGNS, first_size(description), 1))
    if settings.emulate is False:
        return [*rounds, Rounds(FIRST_CHECK + 1, plan.particles, 1)]
    return [*rounds, Rounds(int(settings.verify and not (emulation and emulation.passed)), check_size(k, 0), 1)]


_USUAL_TRIALS = 3  # of a population's emulators, with the check


def _grouped_rounds(plan: Plan, kinds: int, state: State | None) -> list[Rounds]:
    run, rounds = state and state.population and state.population.runs[-1], []
    if run and run.chains and run.is_exact:
        return [Rounds(max(2, _USUAL_TRANSITIONS - run.chains.transitions), plan.particles, 1)]
    if not run or run.search:
        steps = max(2, 2 * _USUAL_STEPS - (run.steps if run else 0))
        rounds = [Rounds(steps, search.FIRST_STARTS // 2, 1 + kinds), Rounds(1, learning.first_size(kinds), 1)]
    trials = 0 if run and run.passed else max(1, _USUAL_TRIALS - (len(run.trials) if run else 0))
    return [*rounds, Rounds(trials, check_size(kinds, 0), 1)]


_USUAL_FIELD_STEPS, _USUAL_DRAWS = 6, 3  # of a field's search; and its draws, for each effective one


def _subspace_rounds(plan: Plan, settings: Settings, description: Description, state: State | None) -> list[Rounds]:
    n, chains, rounds = plan.particles, state and state.field_chains, []
    rows = min(description.observations, sizes.MOST_MODELLED)
    solves = state.field_run.solves if state and state.field_run else int(bool(description.given_gradient))
    gradient = description.calls(Order.GRADIENT) + solves
    if plan.search and not (state and state.ensemble):
        steps = max(1, _USUAL_FIELD_STEPS - (state.iteration if state else 0))
        rounds += [Rounds(steps, sizes.STARTS // 2, gradient + solves * rows), Rounds(steps, 2 * sizes.STARTS, 1)]
    if not chains:
        rounds += [Rounds(2, sizes.jacobians(rows, n), gradient + solves * rows), Rounds(3, n, gradient)]
    if not settings.verify:
        return rounds
    if not chains or chains.warm_up:
        rounds.append(Rounds(sum(field_chains.STAGES[:3]), n, gradient + 3 * solves))
    wanted = max(_USUAL_DRAWS * settings.min_ess / n, 2 * sizes.fewest_kept(settings, n))
    if not chains:
        return [*rounds, Rounds(round(wanted), n, 1)]
    if chains.diagnosis:
        wanted = len(chains.diagnosis.window) * chains.shortfall(settings)
    left = math.ceil(max(1, wanted - len(chains.window))) * chains.spacing
    return [*rounds, Rounds(left, n, 1) if chains.surrogate else Rounds(left * steps_for(chains.step), n, gradient)]


def usual_rounds(plan: Plan, settings: Settings, description: Description, state: State | None = None) -> list[Rounds]:
    """What an easy posterior takes, from the beginning or from a `state` whose chains have not begun."""
    if plan.in_subspace:
        return _subspace_rounds(plan, settings, description, state)
    if plan.by_group and description.grouping:
        return _grouped_rounds(plan, description.grouping.reach.shape[1], state)
    if plan.emulate:
        return _emulated_rounds(plan, settings, description, state)
    n, cost, rounds = plan.particles, description.calls(Order.CURVATURE), []
    if state is None or state.stage == "start":
        steps = max(2, _USUAL_STEPS - (state.iteration if state else 0)) if plan.search else 0
        rounds += [Rounds(steps, STARTS // 2, cost), Rounds(1, n, cost)]
    done = state.ensemble.iterations if state and state.ensemble else 0
    most = settings.max_iterations - done
    iterations = min(most, max(2, _USUAL_ITERATIONS - done)) if settings.tolerance else most
    return [*rounds, Rounds(2 * iterations, n, cost), Rounds(_USUAL_TRANSITIONS * settings.verify, n, 1)]


def _rounds_of_chains(chains: Chains, settings: Settings, description: Description) -> Rounds:
    wanted = len(chains.best.window) * chains.best.shortfall(settings) if chains.best else FIRST_CHECK
    wanted, schedule = max(wanted, chains.schedule.check_at), chains.schedule
    # A window that outgrows its limit begins again.
    transitions = wanted if wanted <= schedule.limit or schedule.has_passed else schedule.limit + wanted
    count = math.ceil((transitions - len(chains.window)) * chains.rounds_per_transition)
    return Rounds(count, len(chains.points), description.calls(Order.VALUE if schedule.cheap else Order.GRADIENT))


def work_left(state: State, settings: Settings, description: Description) -> tuple[int, int]:
    """Rounds and model calls. Before the first window is checked, they are those of an easy posterior."""
    if state.stop_reason:
        return 0, 0
    if state.chains:
        plan = [_rounds_of_chains(state.chains, settings, description)]
    else:
        plan = usual_rounds(state.plan, settings, description, state)
    rounds, calls = sum(each.repeats for each in plan), sum(map(math.prod, plan))
    share = min(1.0, max(0, settings.max_rounds - state.spent.rounds) / max(rounds, 1))
    if settings.max_model_calls is not None:
        share = min(share, max(0, settings.max_model_calls - state.spent.tally.calls) / max(calls, 1))
    return round(share * rounds), round(share * calls)


def seconds_left(state: State, settings: Settings, calls_left: int) -> float | None:
    """None until there is ground for it: a check that shows the current window to be on its way to passing."""
    if state.stop_reason:
        return 0.0
    chains = state.chains
    if not (chains and chains.best and chains.best.shortfall(settings) < _ON_ITS_WAY):
        return None
    seconds = state.seconds * calls_left / max(1, state.spent.tally.calls)
    return seconds if settings.max_seconds is None else min(seconds, max(0.0, settings.max_seconds - state.seconds))
