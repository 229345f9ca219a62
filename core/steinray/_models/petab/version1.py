"""Reading PEtab 1. PEtab's own conversion to version 2 would lose the parameters' scales, and noise on log10."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
from petab import v1
from petab.v1.math import sympify_petab

from steinray._models.petab.priors import prior
from steinray._models.petab.problem import Measurement, Observable, Period, Problem
from steinray._models.priors.distributions import Distribution

_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}


def load(config: dict[str, Any], folder: Path) -> tuple[Any, bool]:
    """PEtab's problem, and whether it is valid. PEtab logs why it is not."""
    v1.yaml.validate_yaml_syntax(config)
    parts = config["parameter_file"]  # the format allows several, though PEtab's Problem takes one
    problem = v1.Problem.from_yaml(config | {"parameter_file": parts[0]}, base_path=str(folder))
    if len(parts) > 1:
        problem.parameter_df = v1.get_parameter_df([str(folder / name) for name in parts])
    return problem, not v1.lint_problem(problem)


def _cell(row: Any, column: str, default: Any = None) -> Any:
    value = row.get(column)
    value = value.strip() if isinstance(value, str) else value
    return default if pd.isna(value) or value == "" else value


def _parameter(name: str, row: Any) -> Distribution | float:
    if not int(row["estimate"]):
        return float(row["nominalValue"])
    law, scale = _cell(row, "objectivePriorType", "parameterScaleUniform"), _cell(row, "parameterScale", "lin")
    bounds = float(row["lowerBound"]), float(row["upperBound"])
    family = law.removeprefix("parameterScale").removeprefix("log").lower()
    on_scale = law.startswith("parameterScale") and scale != "lin"
    if (given := _cell(row, "objectivePriorParameters")) is None:
        arguments = list(bounds) if family == "uniform" else []
    else:
        arguments = [float(each) * (_LOG_OF_BASE[scale] if on_scale else 1) for each in str(given).split(";")]
        if on_scale and family == "uniform":
            arguments = [math.exp(min(each, 709)) for each in arguments]
    return prior(name, f"log-{family}" if on_scale or law.startswith("log") else family, arguments, bounds)


def _observable(row: Any) -> Observable:
    transformation, noise = _cell(row, "observableTransformation", "lin"), sympify_petab(row["noiseFormula"])
    return Observable(
        sympify_petab(row["observableFormula"]),
        noise * math.log(10) if transformation == "log10" else noise,
        laplace=_cell(row, "noiseDistribution") == "laplace",
        in_logs=transformation != "lin",
    )


def _periods(problem: Any, before: str | None, during: str) -> tuple[Period, ...]:
    def changes(condition: str) -> dict[str, Any]:
        row = problem.condition_df.loc[condition].drop("conditionName", errors="ignore")
        cells = {target: _cell(row, target) for target in row.index}
        return {target: sympify_petab(cell) for target, cell in cells.items() if cell is not None and cell != "NaN"}

    if before is None:
        return (Period(0, changes(during)),)
    # An empty cell keeps the steady state of a variable, but gives a constant the value that it has in the model.
    constants = [target for target in changes(before) if not problem.model.is_state_variable(target)]
    return Period(-math.inf, changes(before)), Period(0, dict.fromkeys(constants) | changes(during))


def convert(problem: Any) -> Problem:
    experiments, measurements = dict[str, tuple[Period, ...]](), []
    for row in problem.measurement_df.to_dict("records"):
        before, during = _cell(row, "preequilibrationConditionId"), row["simulationConditionId"]
        if (name := during if before is None else f"{during} after {before}") not in experiments:
            experiments[name] = _periods(problem, before, during)
        overrides = {
            f"{kind}Parameter{number}_{row['observableId']}": sympify_petab(value)
            for kind in ("observable", "noise")
            for number, value in enumerate(v1.split_parameter_replacement_list(_cell(row, f"{kind}Parameters")), 1)
        }
        time, value = float(row["time"]), float(row["measurement"])
        measurements.append(Measurement(row["observableId"], name, time, value, overrides))
    return Problem(
        {name: _parameter(name, row) for name, row in problem.parameter_df.iterrows()},
        experiments,
        {name: _observable(row) for name, row in problem.observable_df.iterrows()},
        tuple(measurements),
    )
