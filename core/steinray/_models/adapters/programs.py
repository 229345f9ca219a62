"""What models from probabilistic programming languages share: they bring their own unconstrained scale."""

import copy
import importlib.util
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from steinray._errors import InputError, listing
from steinray._layout import Layout
from steinray._models.axes import Annotations
from steinray._models.base import Computed, Evaluation, Order, Points, Target
from steinray._models.calls import CallLog, Failure, Tally
from steinray._models.constraints import Periodic, Real, Transform
from steinray._models.density import DensityTarget
from steinray._models.functions import Arguments
from steinray._types import Array

Function = Callable[[Array], Array]


def require_extra(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise InputError(
            f"from_{package} needs {package}, on the workers too. Install steinray with its `{package}` extra."
        )


def refuse_discrete(names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"Only continuous variables can be sampled, but the model has discrete ones that are not observed: "
            f"{listing([repr(name) for name in names])}. Sum them out, for example with a mixture distribution."
        )


def layout_of(shapes: Mapping[str, Sequence[int]]) -> Layout:
    """Without the sites that hold no number."""
    return Layout.of({name: tuple(map(int, shape)) for name, shape in shapes.items() if 0 not in shape})


@dataclass(frozen=True)
class Program:
    """Functions of one flat point. `logp` and its derivatives take `free` coordinates, with the Jacobian included."""

    free: Layout
    reported: Layout  # the constrained variables, and the deterministic ones
    constrain: Function
    unconstrain: Function
    logp: Function
    grad: Function | None
    hessian: Function | None
    constrained_logp: Function  # of the free coordinates too, but without the Jacobian
    angles: Collection[str] = ()  # the variables whose free coordinate is the angle itself, from −π to π


def _row_by_row(function: Function, rows: Array, size: int) -> Array:
    out = np.full((len(rows), size), np.nan)
    for i in np.flatnonzero(~np.isnan(rows).all(1)):
        try:
            out[i] = function(np.array(rows[i], float))
        except Exception:  # such a point is outside the support, or else logp fails there too and reports it
            continue
    return out


class ProgramTarget(Target):
    def __init__(self, program: Program, annotations: Annotations | None, notes: tuple[str, ...] = ()) -> None:
        free, self._program = program.free, program
        line = Transform(
            {
                name: Periodic(-np.pi, np.pi, shape) if name in program.angles else Real(shape)
                for name, shape in zip(free.names, free.shapes, strict=True)
            }
        )
        functions = program.logp, program.grad, program.hessian
        self._density = DensityTarget(
            line, Arguments(free, named=False), *functions, vectorized=False, hand_written=False
        )
        self.description = replace(
            self._density.description, layout=program.reported, free=free, annotations=annotations, notes=notes
        )
        self.model_function, self.functions = self._density.model_function, self._density.functions
        self.circles = line.circles

    def turned(self, turns: Array) -> "ProgramTarget":
        turned = copy.copy(self)
        turned._density = self._density.turned(turns)
        return turned

    def _constrained(self, free: Array) -> Array:
        return _row_by_row(self._program.constrain, free, self._program.reported.size)

    def _free(self, values: Array) -> Array:
        free = _row_by_row(self._program.unconstrain, values, self._program.free.size)
        return np.where(np.isfinite(free).all(1, keepdims=True), free, np.nan)

    def to_user(self, x: Array) -> Array:
        return self._constrained(self._density.to_user(x))

    def from_user(self, values: Array) -> Array:
        return self._density.from_user(self._free(values))

    def compute(self, x: Array, values: Array, order: Order, scale: Array | None, log: CallLog) -> Computed:
        return self._density.compute(x, x, order, scale, log)

    def user_log_density(self, x: Array, energy: Array) -> Array:
        return _row_by_row(self._program.constrained_logp, self._density.to_user(x), 1)[:, 0]

    def at_user_point(self, values: Array) -> Evaluation:
        x = self._free(values[None])[0]
        return Evaluation(float(self._program.constrained_logp(x)) if np.isfinite(x).all() else -np.inf)

    def evaluate(self, x: Array, order: Order, scale: Array | None, log: CallLog) -> tuple[Points, Tally, Array | None]:
        def on_user_scale(failures: tuple[Failure, ...]) -> tuple[Failure, ...]:
            with np.errstate(all="ignore"):
                return tuple(replace(each, values=self._constrained(each.values[None])[0]) for each in failures)

        points, tally, curvature = super().evaluate(x, order, scale, log)
        broken, not_finite = on_user_scale(tally.broken_examples), on_user_scale(tally.not_finite_examples)
        return points, replace(tally, broken_examples=broken, not_finite_examples=not_finite), curvature
