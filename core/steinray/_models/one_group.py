"""The parameters of a single group, known or new, for a prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from steinray._errors import InputError, listing, suggestion
from steinray._layout import Layout, label_text
from steinray._models.functions import Arguments
from steinray._models.groups import Factor
from steinray._models.population import Population
from steinray._types import Array


def _number(factor: Factor, label: Any) -> int:
    texts = [*map(label_text, factor.labels)]
    if label_text(label) not in texts:
        raise InputError(
            f"group: there is no {factor.name} {label!r}. The labels are {listing(texts)}. For a new one, give None."
        )
    return texts.index(label_text(label))


class OneGroup:
    """`chosen` has a label for each factor, or None for a new group."""

    def __init__(self, population: Population | None, chosen: Mapping[str, Any]) -> None:
        if not (population and population.factors):
            raise InputError("group needs a model that has groups.")
        factors = {factor.name: factor for factor in population.factors}
        for name in (name for name in chosen if name not in factors):
            raise InputError(f"group: the model has no group {name!r}. {suggestion(str(name), factors)}")
        for name in (name for name in factors if name not in chosen):
            raise InputError(f"group has no label for {name!r}. Give one, or None for a new {name}.")
        known = {name: _number(factors[name], label) for name, label in chosen.items() if label is not None}
        self._prior, layout = population.prior, population.prior.layout
        self._kept = {name: known[factor.name] for name, factor in self._prior.by.items() if factor.name in known}
        self._layout = Layout.of(
            {
                name: () if name in self._prior.by else shape
                for name, shape in zip(layout.names, layout.shapes, strict=True)
            }
        )
        starts = [
            layout.slices[name].start + np.arange(part.stop - part.start) for name, part in self._layout.slices.items()
        ]
        self._columns = np.concatenate(starts)

    def arguments(self, hidden: frozenset[str]) -> Arguments:
        """For the second result of `at`."""
        return Arguments(self._layout, named=True, fixed=self._prior.fixed, hidden=hidden, order=self._prior.declared)

    def at(self, values: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """A draw (d,) with every group made this one; and the same, with one number for each grouped parameter."""
        values = self._prior.redrawn(values[None], self._kept, generator)[0]
        return values, values[self._columns]
