"""What a matrix-free method needs of a `Misfit`, beside its derivatives."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from steinray._models.likelihood.misfit import Misfit, _Independent
from steinray._types import Array


def weigh_back(misfit: Misfit, predicted: Array, values: Array, rows: Array) -> Array:
    """The transpose of `Derivatives.weigh`, times `rows` (n, m, k). Only correlated noise makes the two differ."""
    unused, each = np.zeros((2, 3, *values.shape)), []
    for block, part in misfit._parts:
        weigh, own = block.derivatives(np.ascontiguousarray(predicted[:, part]), values, unused)[1], rows[:, part]
        diagonal = isinstance(block, _Independent)
        each.append(weigh(own) if diagonal else weigh(np.eye(own.shape[1])[None]).swapaxes(1, 2) @ own)
    return np.concatenate(each, 1)


def reading_only(misfit: Misfit, columns: Array) -> Misfit:
    """The same likelihood, for values that hold only the noise's own `columns` of θ. Its cost is then free of d."""

    def renumbered(places: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.searchsorted(columns, place) for name, place in places.items()}

    reduced = copy.copy(misfit)
    reduced._parts = [(copy.copy(block), part) for block, part in misfit._parts]
    reduced.blocks = {key: block for key, (block, _) in zip(misfit.blocks, reduced._parts, strict=True)}
    for block in reduced.blocks.values():
        if isinstance(block, _Independent):
            block._columns = renumbered(block._columns)
            block._formulas = {
                name: replace(formula, columns=renumbered(formula.columns)) for name, formula in block._formulas.items()
            }
    return reduced
