"""One experiment at a time, in libroadrunner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import roadrunner

from steinray._errors import InputError
from steinray._models.calls import CallFailed
from steinray._models.petab import sbml
from steinray._models.petab.sbml import Prepared

_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # tolerances. The second shrinks with the model's units, if those are small
_MOST_STEPS = 20_000  # from one output to the next
# Of the problem's span of time. Events at one instant are put in order by such moments: a thousand times what the
# solver can resolve, and a hundredth of its tolerance.
_MOMENT = 1e-10
_STEADY = 100  # tolerances. A state is steady if it moves by less while the time grows tenfold
_DECADES = 14  # of time, over which a steady state is sought


def _compiled(text: str) -> Any:
    try:
        return roadrunner.RoadRunner(text)
    except RuntimeError as error:
        raise InputError(f"libroadrunner cannot simulate the SBML model: {str(error)[:500]}") from None


class Solver:
    """Times are the model's. `span` is about the longest that the problem names."""

    def __init__(self, model: Prepared, span: float) -> None:
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)  # a failed call is reported once, in the verdict
        self._prepared, self._span = model, span
        self._runners = _compiled(model.initial), _compiled(model.dynamic)  # which own what follows
        self._initial, self._model = (runner.model for runner in self._runners)
        self._integrator = self._runners[1].integrator
        self._integrator.relative_tolerance, self._integrator.maximum_num_steps = _RELATIVE, _MOST_STEPS
        self._states = len(self._integrator.getAbsoluteToleranceVector())
        self._triggers = [sbml.trigger(event) for event in range(model.events)]
        self._at_first = [self._model.getValue(held) for _, held in self._triggers]
        self._moment = _MOMENT * span if model.events else 0
        self._start = self._clock = 0.0
        self._absolute, self._overridden = _ABSOLUTE, list[str]()

    def value(self, name: str) -> float:
        return float(self._model.getValue(self._prepared.selections[name]))

    def initial_value(self, name: str) -> float:
        return float(self._initial.getValue(self._prepared.selections[name]))

    def prepare(self, inputs: Mapping[str, float], time: float) -> None:
        """After this, `initial_value` gives what the model starts from if no condition is applied."""
        self._start = time
        for name in self._overridden:
            self._initial.setValue(sbml.given(name)[0], 0)
        for name, value in {**inputs, sbml.START: time}.items():
            self._initial.setValue(name, value)

    def begin(self, changes: Mapping[str, float]) -> None:
        """Starts with these in place of the model's own initial values, and with all that follows from them."""
        self._overridden = list(changes)
        for name, value in changes.items():
            for parameter, number in zip(sbml.given(name), (1, value), strict=True):
                self._initial.setValue(parameter, number)
        self._model.reset()  # which drops any event that the last simulation left pending
        self._model.setValue(sbml.START, self._start)
        values = {name: self.initial_value(name) for name in self._prepared.settable}
        self._set(values)
        largest = max((abs(values[name]) for name in self._prepared.varying), default=0)
        self._absolute = _ABSOLUTE * (largest if 0 < largest < 1 else 1)
        volume = min([1, *(size for size in self._model.getCompartmentVolumes() if size > 0)])
        self._integrator.absolute_tolerance = [float(self._absolute * volume)] * self._states  # of amounts
        self._restart(0, self._at_first)

    def _set(self, values: Mapping[str, float]) -> None:
        for name in filter(values.__contains__, self._prepared.settable):
            self._model.setValue(self._prepared.selections[name], values[name])

    def _restart(self, clock: float, held: list[float]) -> None:
        for (_, name), value in zip(self._triggers, held, strict=True):
            self._model.setValue(name, value)
        self._model.setValue(sbml.RELEASE, clock + self._moment)
        self._clock = clock
        self._integrator.restart(clock)

    def _integrate(self, clock: float) -> None:
        if clock - self._clock > 1e-14 * clock:  # the solver refuses a step that is mere rounding
            try:
                self._integrator.integrate(self._clock, clock - self._clock)
            except RuntimeError as error:
                raise CallFailed(f"the ODE solver failed: {str(error).split(';')[0][:200]}") from None
            self._clock = clock

    def advance(self, time: float) -> None:
        """To that time, and past any event at it. For inf, to the steady state."""
        if time < np.inf:
            self._integrate(time - self._start + 2 * self._moment)
            return
        origin, before = self._clock, None
        for decade in range(_DECADES):
            self._integrate(origin + self._span * 10.0**decade)
            state = np.array([self.value(name) for name in self._prepared.varying])
            tolerance = _STEADY * (_RELATIVE * abs(state) + self._absolute)
            if before is not None and (abs(state - before) <= tolerance).all():
                return
            before = state
        raise CallFailed("the model reached no steady state")

    def end_period(self, time: float, *, steady: bool) -> list[float]:
        """Goes on until just before `time`, or to a `steady` state that then counts as that time's.

        It gives the triggers' values there, for `change`.
        """
        if steady:
            self.advance(np.inf)
        else:
            self._integrate(time - self._start - self._moment)
        held = [self._model.getValue(now) for now, _ in self._triggers]
        self._clock = time - self._start
        self._model.setTime(self._clock)
        return held

    def change(self, changes: Mapping[str, float], held: list[float]) -> None:
        """Begins the next period. A compartment's concentrations stay as they are when its size is set."""
        kept = {each: self.value(each) for name in changes for each in self._prepared.contents.get(name, ())}
        self._set(kept | dict(changes))
        self._restart(self._clock, held)
