"""All that a formula can compute, each operation with its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Operation:
    """`derivatives[i]` is the derivative by argument i. It is given the operation's value, and then the arguments."""

    value: Callable[..., Any]
    derivatives: tuple[Callable[..., Any], ...]


def _operation(value: Callable[..., Any], *derivatives: Callable[..., Any]) -> Operation:
    return Operation(value, derivatives)


def times(a: Any, b: Any) -> Any:
    """A product in which 0 · ∞ is 0. That is the limit where a curve levels off, as Hill's does at a dose of 0."""
    product = a * b
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product


NEGATE = _operation(np.negative, lambda v, x: -1.0)
POWER = _operation(np.power, lambda v, a, b: times(b, a ** (b - 1)), lambda v, a, b: times(v, np.log(a)))

OPERATORS = {
    "+": _operation(np.add, lambda v, a, b: 1.0, lambda v, a, b: 1.0),
    "-": _operation(np.subtract, lambda v, a, b: 1.0, lambda v, a, b: -1.0),
    "*": _operation(np.multiply, lambda v, a, b: b, lambda v, a, b: a),
    "/": _operation(np.divide, lambda v, a, b: 1 / b, lambda v, a, b: -v / b),
}

FUNCTIONS = {
    "exp": _operation(np.exp, lambda v, x: v),
    "expm1": _operation(np.expm1, lambda v, x: np.exp(x)),
    "log": _operation(np.log, lambda v, x: 1 / x),
    "log1p": _operation(np.log1p, lambda v, x: 1 / (1 + x)),
    "log2": _operation(np.log2, lambda v, x: 1 / (x * np.log(2))),
    "log10": _operation(np.log10, lambda v, x: 1 / (x * np.log(10))),
    "sqrt": _operation(np.sqrt, lambda v, x: 0.5 / v),
    "abs": _operation(np.abs, lambda v, x: np.sign(x)),
    "sin": _operation(np.sin, lambda v, x: np.cos(x)),
    "cos": _operation(np.cos, lambda v, x: -np.sin(x)),
    "tan": _operation(np.tan, lambda v, x: 1 + v * v),
    "asin": _operation(np.arcsin, lambda v, x: 1 / np.sqrt(1 - x * x)),
    "acos": _operation(np.arccos, lambda v, x: -1 / np.sqrt(1 - x * x)),
    "atan": _operation(np.arctan, lambda v, x: 1 / (1 + x * x)),
    "sinh": _operation(np.sinh, lambda v, x: np.cosh(x)),
    "cosh": _operation(np.cosh, lambda v, x: np.sinh(x)),
    "tanh": _operation(np.tanh, lambda v, x: np.cosh(x) ** -2),
    "erf": _operation(special.erf, lambda v, x: 2 / np.sqrt(np.pi) * np.exp(-x * x)),
    "erfc": _operation(special.erfc, lambda v, x: -2 / np.sqrt(np.pi) * np.exp(-x * x)),
    "expit": _operation(special.expit, lambda v, x: v * special.expit(-x)),
    "logit": _operation(special.logit, lambda v, x: 1 / (x * (1 - x))),
    "min": _operation(np.minimum, lambda v, a, b: 1.0 * (a <= b), lambda v, a, b: 1.0 * (a > b)),
    "max": _operation(np.maximum, lambda v, a, b: 1.0 * (a >= b), lambda v, a, b: 1.0 * (a < b)),
    "pow": POWER,
}
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "logistic": "expit"}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _OTHER_NAMES.items()}
