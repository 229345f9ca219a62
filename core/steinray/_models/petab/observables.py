"""Splitting each measurement's formulas into what must be simulated, and what only scales, shifts or widens that.

In `scale * (A + B) + offset`, the simulator gives A + B, and the likelihood does the rest. So `scale` and `offset`
cost no simulation, and replicates share one output.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from steinray._errors import InputError
from steinray._layout import Layout
from steinray._models.likelihood.readout import Formula, Group
from steinray._models.petab.functions import compiled, derivative, numeric
from steinray._models.petab.problem import Expr, Measurement, Observable, Period, Problem, names_in, symbol
from steinray._models.petab.simulator import Output, period_at


def passive_targets(problem: Problem, active: Collection[str]) -> set[str]:
    """Those that only the observables read, and that conditions set to nothing but expressions of the parameters."""
    periods = (period for each in problem.experiments.values() for period in each)
    changes = [change for period in periods for change in period.changes.items()]
    simulated = {name for name, value in changes if not names_in(value) <= problem.parameters.keys()}
    return {name for name, _ in changes} - simulated.union(active, *(names_in(value) for _, value in changes))


def without(targets: Collection[str], periods: tuple[Period, ...]) -> tuple[Period, ...]:
    return tuple(
        replace(each, changes={name: to for name, to in each.changes.items() if name not in targets})
        for each in periods
    )


def _expanded(expression: Expr, observables: Mapping[str, Observable], within: tuple[str, ...] = ()) -> Expr:
    """With each observable that it names written out."""
    named = names_in(expression) & observables.keys()
    for name in named & set(within):
        raise InputError(f"The formula of the observable {name!r} refers to itself.")
    parts = {symbol(name): _expanded(observables[name].formula, observables, (*within, name)) for name in named}
    return numeric(expression).xreplace(parts)


class _Splitter:
    """It replaces each largest part that holds none of the `outer` symbols. `parts` gives the symbol for each."""

    def __init__(self, outer: set[Expr]) -> None:
        self._outer, self.parts = outer, dict[Expr, Expr]()

    def split(self, expression: Expr) -> Expr:
        if not expression.free_symbols or expression in self._outer:
            return expression
        if isinstance(expression, sympy.Expr) and not expression.free_symbols & self._outer:
            return self._part(expression)
        if expression.is_Add or expression.is_Mul:
            mixed, inner = sympy.sift(expression.args, lambda each: bool(each.free_symbols & self._outer), binary=True)
            return expression.func(self.split(expression.func(*inner)), *map(self.split, mixed))
        return expression.func(*map(self.split, expression.args))

    def _part(self, expression: Expr) -> Expr:
        factor, rest = expression.as_coeff_Mul()
        if not (known := rest.xreplace(self.parts)).free_symbols <= set(self.parts.values()):
            known = self.parts[rest] = symbol(f"part {len(self.parts)}")
        return factor * known


@dataclass
class _Form:
    """The formulas that some of one observable's measurements share. Their arguments are `parts` and then `outer`."""

    mean: Expr
    scale: Expr
    parts: dict[Expr, Expr]
    outer: list[Expr]
    rows: list[int] = field(default_factory=list)
    sources: list[list[tuple[int, int]]] = field(default_factory=list)  # for each row and argument: a kind and a place


_OUTPUT, _PARAMETER, _CONSTANT = range(3)


class Observation:
    """`outputs` is what to simulate. `free` are the estimated parameters on which no simulation depends."""

    def __init__(self, problem: Problem, layout: Layout, free: Collection[str], passive: Collection[str]) -> None:
        self._problem, self._layout, self._passive = problem, layout, passive
        self._free = set(map(symbol, free))
        self._fixed = {
            symbol(name): sympy.Float(value) for name, value in problem.parameters.items() if isinstance(value, float)
        }
        self._formulas = {
            name: [_expanded(part, problem.observables) for part in (each.formula, each.noise)]
            for name, each in problem.observables.items()
        }
        self.outputs, self.constants = dict[Output, int](), list[float]()
        self._forms: dict[tuple[str, frozenset[tuple[Expr, Expr]], frozenset[Expr]], _Form] = {}
        for row, measurement in enumerate(problem.measurements):
            self._add(row, measurement)
        if not self.outputs:  # the method needs at least one
            self.outputs[Output(measurement.experiment, measurement.time, sympy.S.One)] = 0

    def _values(self, measurement: Measurement) -> dict[Expr, Expr]:
        """What the placeholders and the passive targets stand for, in this measurement."""
        periods = self._problem.experiments[measurement.experiment]
        if measurement.time < (start := next(each.time for each in periods if np.isfinite(each.time))):
            raise InputError(
                f"{measurement.observable!r} is measured at time {measurement.time:g}, before its experiment "
                f"starts at {start:g}."
            )
        applied = (each.changes for each in periods[: period_at(periods, measurement.time) + 1])
        latest = {name: to for changes in applied for name, to in changes.items() if name in self._passive}
        values = {symbol(name): to for name, to in latest.items() if to is not None}
        values |= {symbol(name): to.xreplace(values) for name, to in measurement.overrides.items()}
        return {name: numeric(to).xreplace(self._fixed) for name, to in values.items()}

    def _add(self, row: int, measurement: Measurement) -> None:
        values = self._values(measurement)
        # A number or a free parameter stays an argument, so that rows that differ only in those are evaluated together.
        bound = {name: to for name, to in values.items() if to.is_Number or to in self._free}
        written = {name: to for name, to in values.items() if name not in bound}
        if (key := (measurement.observable, frozenset(written.items()), frozenset(bound))) not in self._forms:
            self._forms[key] = self._form(measurement.observable, written, bound)
        form, sources = self._forms[key], []
        for part in form.parts:
            output = Output(measurement.experiment, measurement.time, part)
            sources.append((_OUTPUT, self.outputs.setdefault(output, len(self.outputs))))
        for name in form.outer:
            value: Expr = bound.get(name, name)
            if value.is_Number:
                sources.append((_CONSTANT, len(self.constants)))
                self.constants.append(float(value))
            else:
                sources.append((_PARAMETER, self._layout.slices[value.name].start))
        form.rows.append(row)
        form.sources.append(sources)

    def _form(self, observable: str, written: Mapping[Expr, Expr], bound: Collection[Expr]) -> _Form:
        outer = self._free.union(bound)
        splitter = _Splitter(outer)
        mean, scale = (splitter.split(each.xreplace({**self._fixed, **written})) for each in self._formulas[observable])
        return _Form(mean, scale, splitter.parts, sorted((mean.free_symbols | scale.free_symbols) & outer, key=str))

    def groups(self) -> list[Group]:
        starts, groups = np.cumsum([0, len(self.outputs), self._layout.size]), []
        for (name, _, _), form in self._forms.items():
            arguments, observable = [*form.parts.values(), *form.outer], self._problem.observables[name]
            kinds, places = np.array(form.sources, int).reshape(len(form.rows), len(arguments), 2).T
            varying = np.flatnonzero((kinds != _CONSTANT).any(1))
            mean, scale = (_formula(each, arguments, varying.tolist()) for each in (form.mean, form.scale))
            rows, sources = np.array(form.rows), starts[kinds] + places
            groups.append(Group(name, rows, sources, mean, scale, observable.laplace, observable.in_logs))
        return groups


def _formula(expression: Expr, arguments: list[Expr], varying: list[int]) -> Formula:
    by = [number for number in varying if arguments[number] in expression.free_symbols]
    derivatives = [derivative(expression, arguments[number]) for number in by]
    return Formula(compiled(arguments, [expression]), by, compiled(arguments, derivatives))
