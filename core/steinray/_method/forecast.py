"""A rough estimate of the work that a run has left."""

import math

from steinray._method.mcmc.schedule import FIRST_CHECK
from steinray._method.start.multistart import STARTS
from steinray._method.state import State
from steinray._models.base import Description, Order
from steinray._settings import Settings

# What an easy posterior takes in each stage.
_USUAL_STEPS, _USUAL_ITERATIONS, _USUAL_TRANSITIONS = 14, 3, 24


def work_left(state: State, settings: Settings, description: Description) -> tuple[int, int]:
    """Rounds and model calls. Before the first window is checked, they are those of an easy posterior."""
    if state.stop_reason:
        return 0, 0
    n, cost = state.particles, description.calls_per_point
    plan: list[tuple[int, int]] = []  # rounds, and the calls of each
    if state.chains:
        chains, kept = state.chains, len(state.chains.window)
        wanted = len(chains.best.window) * chains.best.shortfall(settings) if chains.best else FIRST_CHECK
        wanted = max(wanted, chains.schedule.check_at)
        # A window that outgrows its limit begins again.
        transitions = (wanted if wanted <= chains.schedule.limit else chains.schedule.limit + wanted) - kept
        order = Order.VALUE if chains.schedule.cheap else Order.GRADIENT
        plan.append((math.ceil(transitions * chains.rounds_per_transition), n * cost[order]))
    else:
        if state.stage == "start":
            steps = max(2, _USUAL_STEPS - state.iteration) if state.plan.search else 0
            plan += [(steps, STARTS // 2 * cost[Order.CURVATURE]), (1, n * cost[Order.CURVATURE])]
        done = state.ensemble.iterations if state.ensemble else 0
        most = settings.max_iterations - done
        iterations = min(most, max(2, _USUAL_ITERATIONS - done)) if settings.tolerance else most
        plan += [(2 * iterations, n * cost[Order.CURVATURE]), (_USUAL_TRANSITIONS * settings.verify, n)]
    rounds, calls = sum(count for count, _ in plan), sum(count * each for count, each in plan)
    share = min(1.0, (settings.max_rounds - state.spent.rounds) / max(rounds, 1))
    if settings.max_model_calls is not None:
        share = min(share, max(0, settings.max_model_calls - state.spent.tally.calls) / max(calls, 1))
    return round(share * rounds), round(share * calls)
