"""Calling the user's functions: their arguments, their results, and a tally of their failures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from steinray._errors import InputError, ModelError, user_traceback
from steinray._layout import Layout
from steinray._types import Array

_EXAMPLES = 3


@dataclass(frozen=True)
class Failure:
    """One call that failed: where, on the user's scale, and how."""

    values: Array
    what: str
    traceback: str | None = None


@dataclass(frozen=True)
class Tally:
    """Counts of model calls, with the first few failures of each sort."""

    calls: int = 0
    broken: int = 0  # raised, crashed or timed out
    not_finite: int = 0
    broken_examples: tuple[Failure, ...] = ()
    not_finite_examples: tuple[Failure, ...] = ()

    @property
    def failed(self) -> int:
        return self.broken + self.not_finite

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.calls + other.calls,
            self.broken + other.broken,
            self.not_finite + other.not_finite,
            (self.broken_examples + other.broken_examples)[:_EXAMPLES],
            (self.not_finite_examples + other.not_finite_examples)[:_EXAMPLES],
        )


@dataclass
class CallLog:
    """Collects the tally of one batch. `before_call` hears of each call, and of how many points it holds."""

    before_call: Callable[[int], None] | None = None
    after_call: Callable[[], None] | None = None
    calls: int = 0
    broken: int = 0
    not_finite: int = 0
    broken_examples: list[Failure] = field(default_factory=list)
    not_finite_examples: list[Failure] = field(default_factory=list)

    def raised(self, name: str, values: Array, error: BaseException) -> None:
        self.broken += 1
        if len(self.broken_examples) < _EXAMPLES:
            what = f"{name} raised {type(error).__name__}: {str(error)[:300]}"
            self.broken_examples.append(Failure(values.copy(), what, user_traceback(error)))

    def returned_not_finite(self, name: str, values: Array, results: Array) -> None:
        self.not_finite += len(values)
        for row, result in zip(values[: _EXAMPLES - len(self.not_finite_examples)], results, strict=False):
            self.not_finite_examples.append(Failure(row.copy(), f"{name} returned {result[~np.isfinite(result)][0]}"))

    def tally(self) -> Tally:
        examples = tuple(self.broken_examples), tuple(self.not_finite_examples)
        return Tally(self.calls, self.broken, self.not_finite, *examples)


class Arguments:
    """Builds `p` from a flat point: a vector, or a dict with the fixed values and without the `hidden` names."""

    def __init__(
        self,
        layout: Layout,
        *,
        named: bool,
        fixed: Mapping[str, Array] | None = None,
        hidden: frozenset[str] = frozenset(),
    ) -> None:
        self.layout = layout
        self._named = named
        self._fixed = {name: value for name, value in (fixed or {}).items() if name not in hidden}
        self._parts = [
            (name, layout.slices[name], shape)
            for name, shape in zip(layout.names, layout.shapes, strict=True)
            if name not in hidden
        ]

    def one(self, row: Array) -> Any:
        row = row.copy()  # the user's function may write to it
        if not self._named:
            return row
        p = {name: row[part].reshape(shape) if shape else row[part.start] for name, part, shape in self._parts}
        for name, value in self._fixed.items():
            p[name] = value.copy()[()]
        return p

    def many(self, rows: Array) -> Any:
        if not self._named:
            return rows.copy()
        p = {name: rows[:, part].reshape(len(rows), *shape).copy() for name, part, shape in self._parts}
        return p | {name: np.repeat(value[None], len(rows), 0) for name, value in self._fixed.items()}


@dataclass(frozen=True)
class UserFunction:
    """One of the user's functions. A call that raises gives NaN. A result of the wrong shape is an error."""

    function: Callable[[Any], Any]
    name: str
    shape: tuple[int, ...]
    arguments: Arguments
    vectorized: bool
    counted: bool = False  # its calls are model calls
    prepare: Callable[[Any], Any] | None = None  # applied to each result before its shape is checked
    used: Array | None = None  # the entries along the first axis that matter. None: all

    def __call__(self, values: Array, log: CallLog) -> Array:
        """The results (n, *shape) at `values` (n, d). A row that is not finite is never passed on."""
        out = np.full((len(values), *self.shape), np.nan)
        rows = np.flatnonzero(np.isfinite(values).all(1))
        log.calls += len(rows) if self.counted else 0
        if self.vectorized and len(rows) > 1 and self._call(values, rows, out, log):
            returned = rows
        else:
            returned = rows[[self._call(values, rows[i : i + 1], out, log) for i in range(len(rows))]]
        if self.used is not None:
            out = np.ascontiguousarray(out[:, self.used])
        flat = out.reshape(len(out), int(np.prod(out.shape[1:])))
        bad = returned[~np.isfinite(flat[returned]).all(1)]
        log.returned_not_finite(self.name, values[bad], flat[bad])
        return out

    def _call(self, values: Array, rows: Array, out: Array, log: CallLog) -> bool:
        first = values[rows[0]]
        p = self.arguments.many(values[rows]) if self.vectorized else self.arguments.one(first)
        if log.before_call:
            log.before_call(len(rows))
        try:
            result = self.function(p)
        except (Exception, SystemExit) as error:
            if len(rows) == 1:  # a batch is tried again point by point, to find the guilty ones
                log.raised(self.name, first, error)
            return False
        finally:
            if log.after_call:
                log.after_call()
        if self.vectorized:
            out[rows] = self._checked(result, (len(rows), *self.shape), first)
        else:
            out[rows[0]] = self._checked(result, self.shape, first)
        return True

    def _checked(self, result: Any, shape: tuple[int, ...], row: Array) -> Any:
        if isinstance(result, float) and (not shape or not np.isfinite(result)):
            return result
        try:
            array = np.asarray(self.prepare(result) if self.prepare else result)
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "fiuc":
            shown = "None (is a `return` missing?)" if result is None else f"{type(result).__name__} {result!r:.80}"
            raise self._wrong(shown, shape, row)
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.shape != shape and [k for k in array.shape if k != 1] != [k for k in shape if k != 1]:
            raise self._wrong(f"shape {array.shape}", shape, row)
        return array.reshape(shape)

    def _wrong(self, got: str, shape: tuple[int, ...], row: Array) -> ModelError:
        layout = self.arguments.layout
        expected = f"an array of shape {shape}" if shape else "one number"
        return ModelError(
            f"{self.name} must return {expected}, but returned {got} at {layout.describe(row)}.",
            parameters=layout.plain(row),
        )


def require_callable(name: str, function: Any, *, optional: bool = False) -> None:
    if not callable(function) and not (optional and function is None):
        raise InputError(f"{name} must be a function, not {type(function).__name__}.")


def numbers(name: str, given: Any) -> Array:
    """A private float copy of an array that the user gave. Masked entries become NaN."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        elif hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None
