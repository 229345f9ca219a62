"""From a finished run to its result."""

from collections.abc import Sequence

import numpy as np

from steinray._diagnostics import evidence
from steinray._diagnostics import verdict as words
from steinray._diagnostics.criteria import Diagnosis
from steinray._diagnostics.verdict import Verdict
from steinray._method.extension import BUDGETS
from steinray._method.state import State
from steinray._models.base import Description
from steinray._results.result import Optimum, Result, Stats
from steinray._settings import Settings
from steinray._types import Array


def _reached(state: State) -> Array:
    """The points in hand, when there is no window of draws."""
    if state.latest is not None:
        return state.latest
    if state.search:
        return state.search.points.values[np.isfinite(state.search.points.energy)]
    return np.empty((0, len(state.labels)))


def _verdict(state: State, settings: Settings, description: Description, diagnosis: Diagnosis | None) -> Verdict:
    layout, tally, reason = description.layout, (state.abandoned or state.spent).tally, state.stop_reason
    reasons = [words.budget_reason(settings, reason, state.stage)] if reason and reason in BUDGETS else []
    if reason in words.STOPPED:
        reasons.append(words.STOPPED[reason])
    warnings = [*description.notes, *words.failure_warnings(tally, diagnosis, layout)]
    if diagnosis:
        reasons += words.check_reasons(diagnosis, settings, description, tally)
        warnings += words.spread_warnings(diagnosis, settings, layout)
        optima = state.optima
        warnings += words.optimum_warnings(diagnosis, layout, optima.x, optima.values, optima.hessians, optima.mass)
    if reason != "verified" and state.particles <= description.dimension:
        (reasons if reasons else warnings).append(
            f"{state.particles} particles cannot give the variance in {description.dimension} dimensions: their "
            "spread is too small. Use more particles than dimensions."
        )
    if reason == "wall":
        warnings.append(
            "Transport stopped at a wall, where the density is not finite, so the particles may be far from the "
            "posterior. Declare the bounds, or use verify=True."
        )
    return Verdict("verified" if reason == "verified" else "unverified" if reasons else "unchecked", reasons, warnings)


def result_of(state: State, settings: Settings, description: Description, notes: Sequence[str] = ()) -> Result:
    """`notes` are more warnings for the verdict."""
    assert state.stop_reason
    layout, chains = description.layout, state.chains
    diagnosis = chains.best if chains else None
    if diagnosis:
        window = np.array(diagnosis.window.values)
    elif chains and chains.window:
        window = np.array(chains.window.values)
    else:
        window = _reached(state)[:, None, :]  # not a chain, but laid out as one
    with np.errstate(all="ignore"):
        verdict = _verdict(state, settings, description, diagnosis)
    verdict.warnings.extend(notes)
    spent, optima = state.abandoned or state.spent, state.optima
    tally = spent.tally
    return Result(
        draws=layout.split(window.swapaxes(0, 1).reshape(-1, layout.size)),
        particles=layout.split(np.array(state.ensemble.points.values if state.ensemble else _reached(state))),
        chains=window.shape[1],
        verdict=verdict,
        stats=Stats(
            iterations=state.ensemble.iterations if state.ensemble else 0,
            rounds=spent.rounds,
            model_calls=tally.calls,
            failed_calls=tally.failed,
            seconds=state.seconds,
            stop_reason=state.stop_reason,
        ),
        optima=[Optimum(layout.plain(optima.values[k]), float(optima.mass[k])) for k in np.argsort(-optima.mass)],
        log_evidence=evidence.estimate(diagnosis.window.log_weights)
        if diagnosis and verdict.status == "verified"
        else None,
        settings=settings.record() | {"particles": state.particles, "solver": state.plan.solver},
    )
