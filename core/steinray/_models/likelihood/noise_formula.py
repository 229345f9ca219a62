"""An argument of the noise that is a formula of the prediction and of parameters, such as "a + b*F"."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from steinray._expressions.expression import Expression
from steinray._expressions.parser import parse_expression
from steinray._types import Array

PREDICTION = "F"

# A model holds the text, since an expression's operations do not pickle plainly.
parsed = functools.lru_cache(maxsize=256)(parse_expression)


def is_formula(text: str) -> bool:
    """Whether text that is nobody's name was meant as a formula, and is not just a misspelt name."""
    return bool(re.search(r"[-+*/^(−×·]", text))


def parameters_in(text: str) -> list[str]:
    return [name for name in parsed(text).names if name != PREDICTION]


@dataclass(frozen=True)
class NoiseFormula:
    """Each array in `known`, and of the `columns` of θ, has one entry, or one for each observation."""

    text: str
    known: Mapping[str, Array]
    columns: Mapping[str, Array]

    @property
    def _expression(self) -> Expression:
        return parsed(self.text)

    def _inputs(self, predicted: Array, values: Array, at: Array) -> dict[str, Array]:
        inputs = {name: array[at] if len(array) > 1 else array for name, array in self.known.items()}
        inputs |= {name: values.take(c[at] if len(c) > 1 else c, 1) for name, c in self.columns.items()}
        return inputs | {PREDICTION: predicted}

    def value(self, predicted: Array, values: Array, at: Array) -> Array:
        """For the predictions (n, k) of the observations `at`, and θ (n, d). It may be negative."""
        return np.broadcast_to(self._expression.evaluate(self._inputs(predicted, values, at))[0], predicted.shape)

    def log_derivatives(self, predicted: Array, values: Array, at: Array) -> dict[str, Array]:
        """Of the value's logarithm, by the prediction and by each parameter that it holds. They are 0 where it is 0."""
        value, derivatives = self._expression.evaluate(self._inputs(predicted, values, at), [PREDICTION, *self.columns])
        return {
            name: np.divide(derivative, value, out=np.zeros(predicted.shape), where=value != 0)
            for name, derivative in derivatives.items()
        }
