"""From a finished run to its result."""

import math
from collections.abc import Sequence

import numpy as np

from steinray._diagnostics import evidence
from steinray._diagnostics import verdict as words
from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._diagnostics.evidence import LogEvidence
from steinray._diagnostics.verdict import EmulatorCheck, Verdict
from steinray._layout import Layout
from steinray._method.emulation.sampling import criteria
from steinray._method.emulation.state import Emulation
from steinray._method.extension import BUDGETS
from steinray._method.optima import Optima
from steinray._method.plan import least_calls
from steinray._method.population import pooling, rivals, sampling
from steinray._method.state import State
from steinray._method.subspace import wording
from steinray._models.base import Description
from steinray._results.result import Optimum, Result, Stats
from steinray._settings import Settings
from steinray._types import Array


def emulation_drawn(state: State) -> Emulation | None:
    """If the draws are an emulator's."""
    return state.emulation if state.plan.emulate and state.emulation and state.emulation.values is not None else None


def _reached(state: State) -> Array:
    """The points in hand, when there is no window of draws."""
    if (emulation := emulation_drawn(state)) and not (emulation.chains or state.stage == "transport"):
        assert emulation.values is not None
        return emulation.values
    if state.latest is not None:
        return state.latest
    if start := state.tempering or state.search or (state.field_run and state.field_run.search):
        return start.points.values[np.isfinite(start.points.energy)]
    if holder := state.thrifty_search or state.emulation or state.population:
        return holder.calls.values[np.isfinite(holder.calls.energy)]
    return np.empty((0, len(state.labels)))


def window_drawn(state: State) -> tuple[Window | None, Diagnosis | None]:
    if of_field := state.field_chains:
        return of_field.window, of_field.diagnosis
    if (emulation := emulation_drawn(state)) and emulation.chains:
        return emulation.chains.window, emulation.chains.diagnosis
    if state.population and state.population.chains:
        return pooling.window_of(state.population)
    if not (chains := state.chains):
        return None, None
    return chains.best.window if chains.best else chains.window, chains.best


def unconstrained_draws(state: State) -> Array:
    """The result's draws, if it has a window of them. A field's are kept on the user's scale, so these are the last."""
    if state.field_chains:
        return state.field_chains.points.x
    (window, diagnosis), chains = window_drawn(state), state.chains
    warp = chains and (chains.best_warp if diagnosis else chains.warp)
    rows = [warp.inverse(x) if warp else x for x in window.x] if window else []
    return np.concatenate(rows) if rows else state.optima.x[:0]


def doubt_of_search(state: State) -> str | None:
    """A reason to stop that takes the place of "verified", if the search has shown that the draws may lack a part."""
    window, scouts = window_drawn(state)[0], state.optima.scouts
    if not state.optima.complete:
        return "optima"
    with np.errstate(all="ignore"):
        missed = window and scouts and scouts.show_missed_mass(unconstrained_draws(state), window.log_weights)
    return "missed_mass" if missed else None


def _emulator_check(state: State) -> EmulatorCheck | None:
    if state.population and (runs := [run for run in state.population.drawn if run.cells and not run.is_exact]):
        if not all(run.checked for run in runs):
            return EmulatorCheck(math.inf, 0)
        outcomes = [run.trials[-1][1] for run in runs]
        return EmulatorCheck(max(each.bound for each in outcomes), sum(each.calls for each in outcomes))
    if not (emulation := emulation_drawn(state)):
        return None
    last = emulation.checks[-1] if emulation.checked else None
    return EmulatorCheck(last.bound, last.calls) if last else EmulatorCheck(math.inf, 0)


def _why_it_stopped(state: State, settings: Settings, description: Description) -> list[str]:
    reason, emulation = state.stop_reason, emulation_drawn(state)
    if reason == "max_model_calls" and not state.abandoned:
        return [words.small_budget_reason(settings, least_calls(state.plan, settings, description))]
    if reason == "failed_calls" and emulation and emulation.chains:
        return [words.walled_reason(emulation.chains.walled_mass, state.spent.tally, description.layout)]
    if reason and reason in BUDGETS:
        search = state.search or state.thrifty_search or (state.population and state.population.search)
        searching = [words.UNFINISHED_SEARCH] if search else []
        return [words.budget_reason(settings, reason, state.stage), *searching]
    return [words.STOPPED[reason]] if reason in words.STOPPED else []


def _not_finite_share(state: State, diagnosis: Diagnosis | None) -> float:
    if (emulation := emulation_drawn(state)) and emulation.chains:
        return emulation.chains.walled_mass
    near = diagnosis.window if diagnosis else (state.abandoned or state.spent).tally
    return near.not_finite / max(near.calls, 1)


def _verdict(state: State, settings: Settings, description: Description, diagnosis: Diagnosis | None) -> Verdict:
    layout, tally, reason = description.layout, (state.abandoned or state.spent).tally, state.stop_reason
    reasons, check = _why_it_stopped(state, settings, description), _emulator_check(state)
    causes = state.inspection.warnings(description.coordinates.labels)
    warnings = [
        *state.critique,
        *causes,
        *description.notes,
        *words.failure_warnings(tally, _not_finite_share(state, diagnosis), layout),
    ]
    if state.field_run:
        more = wording.of_run(state.field_run, state.optima, settings, description, tally)
        reasons, warnings = reasons + more[0], warnings + more[1]
    elif diagnosis:
        exact = not check or (state.population and state.population.drawn[0].is_exact)
        wanted = settings if exact else (sampling.criteria if state.population else criteria)(settings)
        rough = bool(state.chains and state.chains.schedule.rough)
        reasons += words.check_reasons(diagnosis, wanted, description, tally, rough=rough)
        warnings += words.spread_warnings(diagnosis, settings, layout)
        warnings += words.divergence_warnings(diagnosis)
        optima, x = state.optima, unconstrained_draws(state)
        warnings += words.optimum_warnings(diagnosis, x, layout, optima.x, optima.values, optima.hessians, optima.mass)
        if state.population and description.grouping:
            warnings += rivals.warnings_of(state.population, description.grouping, diagnosis.window, layout)
    if state.chains and state.chains.schedule.rough and not state.inspection.rough:
        warnings.append(words.ROUGH)
    if (
        reason != "verified"
        and not (state.population or state.plan.in_subspace)
        and state.particles <= description.dimension
    ):
        (reasons if reasons else warnings).append(
            f"{state.particles} particles cannot give the variance in {description.dimension} dimensions: their "
            "spread is too small. Use more particles than dimensions."
        )
    if reason == "wall":
        warnings.append(
            "Transport stopped at a wall, where the density is not finite, so the particles may be far from the "
            "posterior. Declare the bounds, or use verify=True."
        )
    status = "verified" if reason == "verified" else "unverified" if reasons else "unchecked"
    return Verdict(status, reasons, warnings, str(check or ""))  # type: ignore[arg-type]


def _evidence(state: State, window: Window) -> LogEvidence | None:
    """An emulator's is corrected by the calls of its check."""
    if state.population and (weighed := pooling.evidence_of(state.population)):
        return weighed
    found, emulation = evidence.estimate(window.log_weights), emulation_drawn(state)
    check = state.population.trials[-1][1] if state.population else emulation.checks[-1] if emulation else None
    if not (found and check):
        return found
    return LogEvidence(found.value + check.log_ratio, math.hypot(found.error, check.log_ratio_error))


def _optimum(optima: Optima, k: int, layout: Layout) -> Optimum:
    log_density, converged, starts = (
        None if each is None else each[k].item() for each in (optima.log_density, optima.converged, optima.starts)
    )
    mass = 0.0 if converged is False else float(optima.mass[k])
    return Optimum(layout.plain(optima.values[k]), mass, log_density, converged, starts)


def _optima(state: State, description: Description) -> list[Optimum]:
    """Heaviest first."""
    layout, grouping = description.layout, description.grouping
    if grouping and (run := state.population) and (found := run.found):
        mass = rivals.Masses.of(run, grouping.shared(layout.size)).of_optima if run.rivals else found.mass
        columns = mass, found.log_density, found.converged, found.starts
        each = [
            Optimum(layout.plain(row), *(column[k].item() for column in columns)) for k, row in enumerate(found.values)
        ]
        return sorted(each, key=lambda optimum: -optimum.mass)
    return [_optimum(state.optima, k, layout) for k in np.argsort(-state.optima.mass, kind="stable")]


def result_of(state: State, settings: Settings, description: Description, notes: Sequence[str] = ()) -> Result:
    """`notes` are more warnings for the verdict."""
    assert state.stop_reason
    layout, (drawn, diagnosis) = description.layout, window_drawn(state)
    window = np.stack(drawn.values, 1) if drawn else _reached(state)[None]  # the latter is laid out as one chain
    with np.errstate(all="ignore"):
        verdict = _verdict(state, settings, description, diagnosis)
    verdict.warnings.extend(notes)
    spent = state.abandoned or state.spent
    tally = spent.tally
    return Result(
        draws=layout.split(window.reshape(-1, layout.size)),
        particles=layout.split(np.array(state.ensemble.points.values if state.ensemble else _reached(state))),
        chains=len(window),
        verdict=verdict,
        stats=Stats(
            iterations=state.ensemble.iterations if state.ensemble else 0,
            rounds=spent.rounds,
            model_calls=tally.calls,
            failed_calls=tally.failed,
            seconds=state.seconds,
            stop_reason=state.stop_reason,
        ),
        optima=_optima(state, description),
        log_evidence=_evidence(state, drawn) if drawn and verdict.status == "verified" else None,
        emulation=_emulator_check(state),
        source=dict(description.source),
        _annotations=description.annotations,
        settings=settings.record() | {"particles": state.particles, "solver": state.plan.solver},
    )
