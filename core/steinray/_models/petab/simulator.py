"""The `forward` of a PEtab problem: it runs each experiment, and gives the numbers that the observables are made of."""

import bisect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from steinray._errors import InputError
from steinray._models.external.base import Connected, External
from steinray._models.petab.functions import compiled
from steinray._models.petab.problem import TIME, Expr, Period, names_in, symbol
from steinray._models.petab.sbml import Sbml
from steinray._models.petab.solver import Solver
from steinray._types import Array


class Output(NamedTuple):
    """An expression in the model's symbols, at one time of one experiment."""

    experiment: str
    time: float
    expression: Expr


def period_at(periods: Sequence[Period], time: float) -> int:
    """A measurement at the time of a change follows it."""
    return bisect.bisect_right([period.time for period in periods], time) - 1


class _Function:
    def __init__(self, expression: Expr) -> None:
        self.names = sorted(names_in(expression))
        self._function = compiled([*map(symbol, self.names)], [expression])

    def __call__(self, look_up: Callable[[str], float]) -> float:
        return float(self._function(*(np.float64(look_up(name)) for name in self.names))[0])


@dataclass
class _Step:
    """A period, with the places and the functions of the outputs at each of its times."""

    time: float
    changes: dict[str, _Function | None]
    outputs: dict[float, list[tuple[int, _Function]]] = field(default_factory=dict)


class Simulator(External):
    """It takes the `inputs`, which are parameters of the table. `digest` tells it from any other."""

    def __init__(
        self,
        model: Sbml,
        experiments: Mapping[str, Sequence[Period]],
        outputs: Sequence[Output],
        inputs: Collection[str],
        digest: str,
    ) -> None:
        periods = [period for each in experiments.values() for period in each]
        targets = {name for period in periods for name in period.changes}
        self._model = model.prepared(
            inputs, targets, {name for each in experiments.values() for name in each[0].changes}
        )
        self._inputs = [name for name in self._model.settable if name in inputs]
        self._size, self._digest = len(outputs), digest
        times = filter(math.isfinite, [*(each.time for each in periods), *(each.time for each in outputs)])
        self._span = max(map(abs, times)) or 1.0
        expressions = [
            *(value for each in periods for value in each.changes.values()),
            *(o.expression for o in outputs),
        ]
        functions = {each: _Function(each) for each in dict.fromkeys(expressions) if each is not None}
        for name in sorted(set().union(*map(names_in, functions)) - {TIME, *inputs, *self._model.selections}):
            raise InputError(f"{name!r} has no value: neither the SBML model, a table nor a condition gives it one.")
        self._experiments = {
            name: [_Step(each.time, {key: functions.get(value) for key, value in each.changes.items()}) for each in own]
            for name, own in experiments.items()
        }
        for place, output in sorted(enumerate(outputs), key=lambda entry: entry[1].time):
            step = self._experiments[output.experiment][period_at(experiments[output.experiment], output.time)]
            step.outputs.setdefault(output.time, []).append((place, functions[output.expression]))
        for steps in self._experiments.values():
            while steps and not steps[-1].outputs:
                steps.pop()
        Solver(self._model, self._span)  # so that a model that does not compile is refused now

    def _version(self) -> str:
        return self._digest

    def __call__(self, p: Mapping[str, float]) -> Array:
        return self._run(Solver(self._model, self._span), p)

    def _connect(self, arguments: Any, outputs: Any) -> Connected:
        solver = Solver(self._model, self._span)
        return Connected(lambda p: self._run(solver, p))

    def _run(self, solver: Solver, p: Mapping[str, float]) -> Array:
        out = np.empty(self._size)
        with np.errstate(all="ignore"):
            for steps in filter(None, self._experiments.values()):
                self._experiment(solver, steps, p, out)
        return out

    def _experiment(self, solver: Solver, steps: list[_Step], p: Mapping[str, float], out: Array) -> None:
        time = next(step.time for step in steps if math.isfinite(step.time))

        def reading(value: Callable[[str], float]) -> Callable[[str], float]:
            return lambda name: time if name == TIME else value(name) if name in self._model.selections else p[name]

        solver.prepare({name: float(p[name]) for name in self._inputs}, time)
        own = {name: solver.initial_value(name) for step in steps for name, to in step.changes.items() if to is None}
        at_first, now = reading(solver.initial_value), reading(solver.value)
        for number, step in enumerate(steps):
            if number == 0:
                solver.begin({name: to(at_first) for name, to in step.changes.items() if to})
            else:
                time = step.time
                held = solver.end_period(time, steady=steps[number - 1].time == -math.inf)
                solver.change({name: to(now) if to else own[name] for name, to in step.changes.items()}, held)
            for time, outputs in step.outputs.items():
                solver.advance(time)
                for place, function in outputs:
                    out[place] = function(now)
