"""Reading PEtab 2."""

import math
import re
from pathlib import Path
from typing import Any

from petab import v2

from steinray._errors import InputError
from steinray._models.petab.priors import prior
from steinray._models.petab.problem import TIME, Measurement, Observable, Period, Problem
from steinray._models.priors.distributions import Distribution


def _is_mistaken(issue: Any, problem: Any) -> bool:
    """The format lets a condition name the time, and an observable another. The library takes them for parameters."""
    named = set(re.findall(r"'(\w+)'", issue.message)) if issue.message.startswith("Missing parameter") else set()
    return bool(named) and named <= {TIME, *(observable.id for observable in problem.observables)}


def load(config: dict[str, Any], folder: Path) -> tuple[Any, bool]:
    """PEtab's problem, and whether it is valid. PEtab logs why it is not."""
    problem = v2.Problem.from_yaml(config, base_path=str(folder))
    issues = problem.validate()
    issues[:] = [issue for issue in issues if not _is_mistaken(issue, problem)]
    issues.log()
    return problem, not issues.has_errors()


def _text(member: Any) -> str:
    """PEtab gives some choices as members of an enum, and some as their values."""
    return str(getattr(member, "value", member))


def _parameter(row: Any) -> Distribution | float:
    if not row.estimate:
        return float(row.nominal_value)
    law, bounds = _text(row.prior_distribution or "uniform"), (row.lb, row.ub)
    arguments = row.prior_parameters if row.prior_distribution else ()
    return prior(row.id, law, arguments or (bounds if law.endswith("uniform") else ()), bounds)


def _observable(row: Any) -> Observable:
    law = _text(row.noise_distribution)
    if law.removeprefix("log-") not in ("normal", "laplace"):
        raise InputError(f"The noise distribution {law!r}, of the observable {row.id!r}, is not supported.")
    if row.formula is None or row.noise_formula is None:
        raise InputError(f"The observable {row.id!r} needs both an observableFormula and a noiseFormula.")
    return Observable(row.formula, row.noise_formula, law.endswith("laplace"), law.startswith("log-"))


def _periods(problem: Any, experiment: Any) -> tuple[Period, ...]:
    periods = [
        Period(period.time, {each.target_id: each.target_value for each in problem.get_changes_for_period(period)})
        for period in experiment.sorted_periods
    ]
    return tuple(periods) if periods and math.isfinite(periods[-1].time) else (*periods, Period(0, {}))


def convert(problem: Any) -> Problem:
    observables, measurements = {row.id: row for row in problem.observables}, []
    for row in problem.measurements:
        observable = observables[row.observable_id]
        pairs = (
            *zip(observable.observable_placeholders, row.observable_parameters or (), strict=False),
            *zip(observable.noise_placeholders, row.noise_parameters or (), strict=False),
        )
        overrides = {placeholder.name: value for placeholder, value in pairs}
        measurements.append(Measurement(observable.id, row.experiment_id or "", row.time, row.measurement, overrides))
    experiments = {"": (Period(0, {}),)} | {each.id: _periods(problem, each) for each in problem.experiments}
    for name in {each.experiment for each in measurements} - experiments.keys():
        raise InputError(f"The measurement table names the experiment {name!r}, which the experiment table lacks.")
    return Problem(
        {row.id: _parameter(row) for row in problem.parameters},
        {each.experiment: experiments[each.experiment] for each in measurements},
        {name: _observable(row) for name, row in observables.items()},
        tuple(measurements),
        {row.petab_id: row.model_id for row in problem.mappings if row.model_id not in (None, row.petab_id)},
    )
