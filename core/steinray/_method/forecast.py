"""A rough estimate of the work that a run has left."""

import math

from steinray._method.chains import FIRST_JUDGEMENT
from steinray._method.state import State
from steinray._models.base import Description, Order
from steinray._settings import Settings

_USUAL_STEPS, _USUAL_ITERATIONS, _USUAL_TRANSITIONS = 14, 3, 24


def work_left(state: State, settings: Settings, description: Description) -> tuple[int, int]:
    """Rounds and model calls. Before the first window is judged, they are those of an easy posterior."""
    if state.stop_reason:
        return 0, 0
    n, cost = state.particles, description.calls_per_point
    plan: list[tuple[int, int]] = []  # rounds, and the calls of each
    if state.chains and state.chains.epoch:
        chains, kept = state.chains, len(state.chains.epoch.window)
        wanted = len(chains.best.window) * chains.best.shortfall(settings) if chains.best else FIRST_JUDGEMENT
        wanted = max(wanted, state.chains.epoch.judge_at)
        # A window that outgrows its cap begins again.
        transitions = (wanted if wanted <= chains.cap else chains.cap + wanted) - kept
        order = Order.VALUE if chains.cheap else Order.GRADIENT
        plan.append((math.ceil(transitions * chains.rounds_per_transition), n * cost[order]))
    else:
        if state.stage == "start":
            steps = max(2, _USUAL_STEPS - state.iteration) if state.plan.search else 0
            plan += [(steps, 32 * cost[Order.CURVATURE]), (1, n * cost[Order.CURVATURE])]
        done = state.ensemble.iterations if state.ensemble else 0
        most = settings.max_iterations - done
        iterations = min(most, max(2, _USUAL_ITERATIONS - done)) if settings.tolerance else most
        plan += [(2 * iterations, n * cost[Order.CURVATURE]), (_USUAL_TRANSITIONS * settings.verify, n)]
    rounds, calls = sum(count for count, _ in plan), sum(count * each for count, each in plan)
    share = min(1.0, (settings.max_rounds - state.spent.rounds) / max(rounds, 1))
    if settings.max_model_calls is not None:
        share = min(share, max(0, settings.max_model_calls - state.spent.tally.calls) / max(calls, 1))
    return round(share * rounds), round(share * calls)
