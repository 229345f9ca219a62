"""One output's observations, and what a posterior makes of them. It holds data only, so a result can keep it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steinray._types import Array

_MOST_GROUPS = 24  # panels that a person can take in
FEWEST_IN_GROUP = 3  # observations, on average. Fewer trace no curve


class Design(NamedTuple):
    """Where each of m observations lies: at `x`, which is None if only their order is known, and in which group."""

    x_name: str = ""
    x: Array | None = None
    groups: Array | None = None  # (m,): text


@dataclass(frozen=True)
class Series:
    """The m observations that are not missing. An array over n draws is None where the run could not give it."""

    name: str
    data: Array  # (m,)
    design: Design
    censored: Array | None = None  # (m,): −1, 0 or 1
    residuals: Array | None = None  # (m,): normal scores, at the draw that fits best
    predicted: Array | None = None  # (n, m): without noise
    replicated: Array | None = None  # (n, m): with noise
    log_likelihood: Array | None = None  # (n, m): of each observation, given the others


def design_of(columns: Mapping[str, Array]) -> Design:
    """From a table's predictors. The one with most distinct values is x, if the others make only a few groups."""
    distinct = {name: count for name, values in columns.items() if (count := len(np.unique(values))) > 1}
    if not distinct:
        return Design()
    x_name = max(distinct, key=distinct.__getitem__)
    x, others = columns[x_name], [name for name in distinct if name != x_name]
    if not others:
        return Design(x_name, x)
    levels, member = np.unique(np.column_stack([columns[name] for name in others]), axis=0, return_inverse=True)
    if len(levels) > min(_MOST_GROUPS, len(x) / FEWEST_IN_GROUP):
        return Design()
    labels = [", ".join(f"{name} = {value:.12g}" for name, value in zip(others, row, strict=True)) for row in levels]
    return Design(x_name, x, np.array(labels, object)[member.ravel()])
