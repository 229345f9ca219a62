"""Calling the user's functions: their arguments, their results, and a tally of their failures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from steinray._errors import InputError, ModelError, user_traceback
from steinray._layout import Layout
from steinray._records import record
from steinray._types import Array

_EXAMPLES = 3  # failures of each sort that are kept: enough to show the user a pattern


class CallFailed(ModelError):
    """A program or a server failed at one point. The message says all: there is no Python of the user's to trace."""


class Unreachable(ModelError):
    """A server is gone. That says nothing of the point, so it ends the run, and does not count as density zero."""


class WrongResult(Exception):
    """A function returned something of the wrong sort. It is `cut_short` if it is a vector that ends early."""

    def __init__(self, expected: str, result: Any = None, *, described: str = "", cut_short: bool = False) -> None:
        shown = "None (is a `return` missing?)" if result is None else f"{type(result).__name__} {result!r:.80}"
        super().__init__(f"must return {expected}, but returned {described or shown}")
        self.cut_short = cut_short


def shaped(result: Any, shape: tuple[int, ...] | None, *, key: Any = None) -> Array:
    """A function's result, or its entry `key`, as real numbers. Axes of length 1 may differ. None takes any shape."""
    expected = "numbers" if shape is None else f"an array of shape {shape}" if shape else "one number"
    expected += "" if key is None else f" for {key!r}"
    try:
        array = np.ma.filled(result * 1.0, np.nan) if isinstance(result, np.ma.MaskedArray) else np.asarray(result)
    except (TypeError, ValueError):
        raise WrongResult(expected, result) from None
    if array.dtype.kind not in "fiuc":
        raise WrongResult(expected, result)
    if array.dtype.kind == "c":
        array = np.where(array.imag == 0, array.real, np.nan)
    if shape is None or array.shape == shape:
        return array
    if not array.ndim and not np.isfinite(array):  # a lone NaN is a common way to give up
        return np.full(shape, array)
    if [k for k in array.shape if k != 1] != [k for k in shape if k != 1]:
        short = array.ndim == len(shape) == 1 and len(array) < shape[0]
        raise WrongResult(expected, described=f"shape {array.shape}", cut_short=short)
    return array.reshape(shape)


@record("failure")
class Failure:
    """One call that failed: where, on the user's scale, and how."""

    values: Array
    what: str
    traceback: str | None = None


@record("tally")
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
            if isinstance(error, CallFailed):
                self.broken_examples.append(Failure(values.copy(), str(error)))
            else:
                what = f"{name} raised {type(error).__name__}: {str(error)[:300]}"
                self.broken_examples.append(Failure(values.copy(), what, user_traceback(error)))

    def ruled_out(self, values: Array, why: str) -> None:
        """A finite result that still has density zero."""
        self.not_finite += 1
        if len(self.not_finite_examples) < _EXAMPLES:
            self.not_finite_examples.append(Failure(values.copy(), why))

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
        order: Sequence[str] | None = None,
    ) -> None:
        self.layout = layout
        self._order = [name for name in order or layout.names if name not in hidden]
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
        return {name: p[name] for name in self._order} if self._fixed else p

    def many(self, rows: Array) -> Any:
        if not self._named:
            return rows.copy()
        p = {name: rows[:, part].reshape(len(rows), *shape).copy() for name, part, shape in self._parts}
        p |= {name: np.repeat(value[None], len(rows), 0) for name, value in self._fixed.items()}
        return {name: p[name] for name in self._order}

    def free(self) -> Array:
        """For each number of `p`, flattened in order, whether it is sampled."""
        sizes = {name: part.stop - part.start for name, part, _ in self._parts}
        counts = [sizes[name] if name in sizes else self._fixed[name].size for name in self._order]
        return np.repeat(np.array([name in sizes for name in self._order], bool), counts)


@dataclass(frozen=True)
class UserFunction:
    """One of the user's functions. A call that raises gives NaN. A result of the wrong shape is an error."""

    function: Callable[[Any], Any]
    name: str
    shape: tuple[int, ...]
    arguments: Arguments
    vectorized: bool
    counted: bool = False  # its calls are model calls
    # Applied to each result, and the shape of its particle axis, before its own shape is checked.
    prepare: Callable[[Any, tuple[int, ...]], Any] | None = None
    used: Array | None = None  # the entries along the first axis that matter. None: all

    def __call__(self, values: Array, log: CallLog) -> Array:
        """The results (n, *shape) at `values` (n, d). A row that is not finite is never passed on."""
        out = np.full((len(values), *self.shape), np.nan)
        rows = np.flatnonzero(np.isfinite(values).all(1))
        log.calls += len(rows) if self.counted else 0
        if self.vectorized and len(rows) > 1 and self._call(values, rows, out, log):
            returned = rows
        else:
            returned = rows[np.array([self._call(values, row, out, log) for row in rows[:, None]], bool)]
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
        except Unreachable:
            raise
        except (Exception, SystemExit) as error:
            if len(rows) == 1:  # a batch is tried again point by point, to find the guilty ones
                log.raised(self.name, first, error)
            return False
        finally:
            if log.after_call:
                log.after_call()
        if isinstance(result, float) and ((not self.shape and len(rows) == 1) or not np.isfinite(result)):
            out[rows] = result
            return True
        particles = (len(rows),) if self.vectorized else ()
        try:
            out[rows] = shaped(self.prepare(result, particles) if self.prepare else result, particles + self.shape)
        except WrongResult as wrong:
            if wrong.cut_short and self.counted and not self.vectorized:  # as solve_ivp's is, when it gives up
                log.raised(self.name, first, CallFailed(f"{self.name} {wrong}"))
                return False
            layout = self.arguments.layout
            message = f"{self.name} {wrong} at {layout.describe(first)}."
            raise ModelError(message, parameters=layout.plain(first)) from None
        return True


def require_callable(name: str, function: Any, *, optional: bool = False) -> None:
    if not callable(function) and not (optional and function is None):
        raise InputError(f"{name} must be a function, not {type(function).__name__}.")


def numbers(name: str, given: Any) -> Array:
    """A private float copy of an array that the user gave. Masked entries become NaN."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        if getattr(getattr(given, "dtype", None), "kind", None) in ("M", "m"):
            raise TypeError("they are dates or durations")
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        elif hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None


def positive_seconds(name: str, given: Any) -> float | None:
    """A time limit that the user gave. None is no limit."""
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, int | float | np.number) or not 0 < float(given) < np.inf:
        raise InputError(f"{name} must be a positive number of seconds, or None, not {given!r}.")
    return float(given)
