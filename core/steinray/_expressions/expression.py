"""One side of a formula, as a list of steps over floats."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from steinray._expressions.operations import Operation, times

Step: TypeAlias = float | str | Operation


@dataclass(frozen=True)
class Expression:
    """`steps` is in postfix order: a number or a name is pushed, and an operation replaces its arguments."""

    steps: tuple[Step, ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    def evaluate(self, values: Mapping[str, Any], by: Collection[str] = ()) -> tuple[Any, dict[str, Any]]:
        """The value, and its exact derivative by each name in `by` that it holds. Arrays broadcast."""
        stack: list[tuple[Any, dict[str, Any]]] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Operation):
                    count = len(step.derivatives)
                    stack[-count:] = [_apply(step, stack[-count:])]
                elif isinstance(step, str):
                    stack.append((np.asarray(values[step], float), {step: 1.0} if step in by else {}))
                else:
                    stack.append((np.float64(step), {}))
        return stack[0]


def _apply(operation: Operation, operands: list[tuple[Any, dict[str, Any]]]) -> tuple[Any, dict[str, Any]]:
    arguments = [argument for argument, _ in operands]
    value, derivatives = operation.value(*arguments), dict[str, Any]()
    for derivative, (_, inner) in zip(operation.derivatives, operands, strict=True):
        outer = derivative(value, *arguments) if inner else None
        for name, derivative in inner.items():
            term = times(outer, derivative)
            derivatives[name] = derivatives[name] + term if name in derivatives else term
    return value, derivatives
