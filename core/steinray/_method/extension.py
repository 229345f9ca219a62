"""Carrying a run on under new budgets or stricter criteria."""

import math
from dataclasses import replace

from steinray._method.state import State
from steinray._settings import Settings

BUDGETS = ("max_rounds", "max_model_calls", "max_seconds")


def reopened(state: State, settings: Settings) -> State:
    """The state, no longer finished if `settings` may let it do more.

    A step that a budget ended left no trace in the state, so the run goes on as if it had never stopped. A verified
    window that falls short of stricter criteria is made longer, and so keeps its draws.
    """
    chains = state.chains
    if state.stop_reason in (*BUDGETS, "memory"):
        return replace(state, stop_reason=None, abandoned=None)
    if state.stop_reason == "verified" and chains and chains.best and chains.best.faults(settings):
        needed = math.ceil(len(chains.window) * chains.best.shortfall(settings))
        chains = replace(chains, stop_reason=None).scheduled(has_passed=True, limit=max(needed, chains.schedule.limit))
        return replace(state, chains=chains, stop_reason=None)
    if state.stop_reason == "verified" and (run := state.field_run) and run.chains and not run.chains.passes(settings):
        return replace(state, field_run=replace(run, chains=replace(run.chains, ending=None)), stop_reason=None)
    holders = state.population.drawn if state.population else [state.emulation] * state.plan.emulate
    diagnoses = [holder.chains.diagnosis for holder in holders if holder and holder.chains]
    if state.stop_reason == "verified" and any(each and each.faults(settings) for each in diagnoses):
        return replace(state, stop_reason=None)
    return state
