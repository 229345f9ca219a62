"""A simulator's Jacobian at one point, known by its products. It may be a matrix, dense or sparse, or an operator."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from steinray._errors import ModelError, listing
from steinray._models.calls import CallLog, WrongResult, shaped
from steinray._models.functions import UserFunction
from steinray._models.outputs import Outputs
from steinray._types import Array

ADJOINT_TOLERANCE = 0.05  # relative. A wrong sign, factor or term is far above it, and a solver's own error is below
_MISSING = object()


def _is_implicit(result: Any) -> bool:
    parts = result.values() if isinstance(result, Mapping) else [result]
    return any(sparse.issparse(part) or isinstance(part, LinearOperator) for part in parts)


def implicit_parts(result: Any, points: int) -> list[Any] | None:
    """The Jacobian of each of so many `points`, if they are sparse or operators. None for a plain array."""
    if isinstance(result, list | tuple) and len(result) and _is_implicit(result[0]):
        each = list(result)
    elif _is_implicit(result):
        each = [result]
    else:
        return None
    if len(each) != points:
        raise ModelError(
            f"jacobian must return a list with an operator or a sparse matrix for each of {points} points."
        )
    return each


def _if_offered(product: Callable[[Array], Any], vector: Array) -> Any:
    try:
        return product(vector)
    except NotImplementedError:
        return _MISSING


class Jacobian:
    """J, from all of θ (d,) to the observed outputs (m,). Each product with an operator counts as a model call.

    `result` is what `function` returned at `point`. A product that fails gives NaN.
    """

    def __init__(self, result: Any, function: UserFunction, outputs: Outputs, point: Array, log: CallLog) -> None:
        self._function, self._seen, self._point, self._log = function, outputs.seen, point, log
        assert function.inputs is not None
        self._columns, sizes = function.inputs, {key: len(data) for key, data in outputs.data.items()}
        if not isinstance(result, Mapping):
            result, sizes = {None: result}, {None: outputs.size}
        elif missing := [repr(key) for key in sizes if key not in result]:
            raise ModelError(f"jacobian returned a dict without {listing(missing)}. It needs the keys of data.")
        ends = np.cumsum([0, *sizes.values()])
        self._parts = [(self._checked(result[key], sizes[key]), slice(*ends[i : i + 2])) for i, key in enumerate(sizes)]
        self.solves = sum(isinstance(part, LinearOperator) for part, _ in self._parts)  # for each product

    def _checked(self, part: Any, rows: int) -> Any:
        part = part if _is_implicit(part) else np.atleast_2d(part)
        if part.shape not in ((rows, len(self._columns)), (rows, len(self._point))):
            raise ModelError(
                f"jacobian must have the shape {(rows, len(self._columns))}, with a row for each output and a column "
                f"for each parameter, but its {type(part).__name__} has the shape {part.shape}."
            )
        return part

    def _solve(self, product: Callable[[Array], Any], vector: Array, size: int) -> Array | None:
        """None if the operator does not offer this product."""
        if not np.isfinite(vector).all():
            return np.full(size, np.nan)
        result = self._function.attempt(partial(_if_offered, product, vector.copy()), self._point, self._log)
        if result is _MISSING:
            return None
        self._log.calls += 1
        try:
            return shaped(result, (size,))
        except WrongResult as wrong:
            raise ModelError(f"Each product of jacobian's operator {wrong}.") from None

    def times(self, v: Array) -> Array | None:
        """J v for each row of v (k, d), as (k, m). None if an operator has only its adjoint."""
        out, own = np.empty((len(v), len(self._seen))), np.zeros_like(v)
        own[:, self._columns] = v[:, self._columns]
        for part, rows in self._parts:
            given = own if part.shape[1] == v.shape[1] else own[:, self._columns]
            if not isinstance(part, LinearOperator):
                out[:, rows] = (part @ given.T).T
                continue
            for i, vector in enumerate(given):
                if (product := self._solve(part.matvec, vector, part.shape[0])) is None:
                    return None
                out[i, rows] = product
        return out[:, self._seen]

    def transposed(self, w: Array) -> Array:
        """Jᵀ w for each row of w (k, m), as (k, d)."""
        out, whole = np.zeros((len(w), len(self._point))), np.zeros((len(w), len(self._seen)))
        whole[:, self._seen] = w
        for part, rows in self._parts:
            own = self._columns if part.shape[1] == len(self._point) else slice(None)
            if not isinstance(part, LinearOperator):
                seen = self._seen[rows]  # a row that is not observed may hold anything
                usable = part if seen.all() else (part.tocsr() if sparse.issparse(part) else part)[seen]
                out[:, self._columns] += (whole[:, rows][:, seen] @ usable)[:, own]
                continue
            for i in np.flatnonzero(whole[:, rows].any(1)):
                if (product := self._solve(part.rmatvec, whole[i, rows], part.shape[1])) is None:
                    raise ModelError("jacobian returned a LinearOperator without an rmatvec. Give it the adjoint.")
                out[i, self._columns] += product[own]
        return out

    def matrix(self) -> Array:
        """J as (m, d), by rows or by columns, whichever are fewer. Columns are checked against one adjoint product."""
        m, d = int(self._seen.sum()), len(self._point)
        columns = self.times(np.eye(d)[self._columns]) if len(self._columns) < m else None
        if columns is None:
            return self.transposed(np.eye(m))
        matrix, weights = np.zeros((m, d)), np.cos(np.arange(m) ** 2.0)
        matrix[:, self._columns] = columns.T
        gap, size = weights @ matrix - self.transposed(weights[None])[0], np.linalg.norm(matrix, axis=0)
        if (abs(gap) > ADJOINT_TOLERANCE * size + 1e-9 * size.max()).any():
            raise ModelError("The rmatvec of jacobian's operator is not the transpose of its matvec. Correct one.")
        return matrix

    def along(self, weights: Array) -> Array:
        """A matrix (m, d) of rank one that agrees with J on `weights`, which is all that a gradient needs."""
        size = max(abs(weights).max(), np.finfo(float).tiny)
        unit = weights / size
        return np.outer(unit / max(unit @ unit, 1), self.transposed(unit[None])[0])
