"""Which group each observation belongs to, and so which parameters it can depend on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from steinray._errors import InputError, suggestion
from steinray._layout import label_text
from steinray._models.labels import Labels
from steinray._models.outputs import Outputs, data_field, keyed
from steinray._types import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """One way of grouping the observations, such as by subject."""

    name: str
    labels: Array  # sorted
    members: Mapping[Any, Array]  # by output: the number of each observation's label, missing observations too

    @property
    def member(self) -> Array:
        """Of all the outputs together."""
        return np.concatenate(list(self.members.values()))

    def title(self, group: int) -> str:
        return f"{self.name} {label_text(self.labels[group])}"

    def within(self, outer: "Factor") -> Array | None:
        """The group of `outer` that holds each of these. None if one lies in several."""
        holder = np.empty(len(self.labels), int)
        holder[self.member] = outer.member
        return holder if (holder[self.member] == outer.member).all() else None


@dataclass(frozen=True, eq=False)
class Grouping:
    """What a method can use of a model's groups. It is about the m observations that are not missing."""

    factors: tuple[Factor, ...]
    members: Array  # (factors, m)
    columns: tuple[Array, ...]  # for each factor, (labels, its parameters): where their entries lie
    # (m, kinds): the columns that each prediction depends on. One call can move all the columns of a kind at once.
    reach: Array
    sizes: tuple[int, ...]  # how many of the m each output has
    independent: bool  # the noise is, so the likelihood is a product over the groups

    def shared(self, dimension: int) -> Array:
        """The columns that are in no group of the first factor."""
        return np.delete(np.arange(dimension), self.columns[0].ravel())


def _column(field: str, given: Any, key: Any, outputs: Outputs) -> Array:
    """An output's labels, in the order of its data."""
    import pandas as pd

    column, size = np.array(given, object), len(outputs.data[key])
    if column.ndim == 1:
        at = outputs.in_order(key, field, np.arange(len(column)), Labels.of(given))
        column = np.append(column, [None])[np.nan_to_num(at, nan=-1).astype(int)]
    if column.shape != (size,):
        raise InputError(f"{field} must hold {size} labels, to match {data_field(key)}. Its shape is {column.shape}.")
    for i in np.flatnonzero(pd.isna(column) | [isinstance(each, str) and not each.strip() for each in column]):
        raise InputError(f"{field}[{i}] is missing. Every observation needs a label.")
    return column


def _factor(name: str, given: Any, outputs: Outputs) -> Factor:
    import pandas as pd

    field = f"groups[{name!r}]"
    parts = dict.fromkeys(outputs.data, (field, given))
    if keyed(given):
        for key in (key for key in outputs.data if key not in given):
            raise InputError(f"{field} has no labels for {data_field(key)}.")
        parts = {key: (f"{field}[{key!r}]", given[key]) for key in outputs.data}
    columns = [_column(*parts[key], key, outputs) for key in outputs.data]
    try:
        labels, member = np.unique(np.concatenate(columns), return_inverse=True)
    except TypeError:
        raise InputError(f"{field} mixes numbers and text, which have no order. Use one or the other.") from None
    members = np.split(member, np.cumsum([len(column) for column in columns])[:-1])
    return Factor(name, pd.Series(labels).infer_objects().to_numpy(), dict(zip(outputs.data, members, strict=True)))


def factors_of(groups: Any, outputs: Outputs) -> dict[str, Factor]:
    """From the argument `groups`: by name, a label for each observation."""
    if groups is None:
        return {}
    if not keyed(groups) or not all(isinstance(name, str) for name in groups):
        raise InputError("groups must be a dict of labels by the group's name, as in {'subject': table.subject}.")
    return {name: _factor(name, given, outputs) for name, given in groups.items()}


def factor_named(field: str, name: str, factors: Mapping[str, Factor]) -> Factor:
    if name not in factors:
        advice = suggestion(name, factors) if factors else f"Give an InverseProblem groups={{{name!r}: labels}}."
        raise InputError(f"{field} is by {name!r}, but there is no such group. {advice}")
    return factors[name]
