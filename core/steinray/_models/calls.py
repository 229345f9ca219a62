"""What the user's functions give back: the shapes of their results, and a tally of their failures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from steinray._errors import InputError, ModelError, user_traceback
from steinray._layout import Layout
from steinray._models.memo import Memo
from steinray._records import record
from steinray._types import Array

_EXAMPLES = 3  # failures of each sort that are kept: enough to show the user a pattern
# Stands for a complex number. A NaN keeps its bits through copies and the archive, so a message can name the cause.
_COMPLEX = np.uint64(0x7FF8_C000_0000_0000).view(np.float64)
_ROUNDING = 1000  # machine epsilons of a result's largest entry: more than an FFT or a matrix function leaves behind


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


def _real(array: Array, points: int) -> Array:
    """The real part, where the imaginary part is mere rounding. The array holds the results of so many `points`."""
    rows = array.reshape(points, -1)
    size = abs(rows.real).max(1, keepdims=True, where=np.isfinite(rows.real), initial=0)
    is_complex = abs(rows.imag) > _ROUNDING * np.finfo(rows.dtype).eps * size
    return np.where(is_complex, _COMPLEX, np.where(np.isnan(rows.imag), np.nan, rows.real)).reshape(array.shape)


def _not_finite_text(value: Array) -> str:
    if value.tobytes() == _COMPLEX.tobytes():
        return "a complex number (return its real part, or fit both parts as two outputs)"
    return str(value)


def shaped(result: Any, shape: tuple[int, ...] | None, *, key: Any = None, points: int = 1) -> Array:
    """A function's result at so many `points`, or its entry `key`, as real numbers.

    Axes of length 1 may differ from those of `shape`. None takes any shape.
    """
    expected = "numbers" if shape is None else f"an array of shape {shape}" if shape else "one number"
    expected += "" if key is None else f" for {key!r}"
    try:
        array = np.ma.filled(result * 1.0, np.nan) if isinstance(result, np.ma.MaskedArray) else np.asarray(result)
    except (TypeError, ValueError):
        raise WrongResult(expected, result) from None
    if array.dtype.kind not in "fiuc":
        raise WrongResult(expected, result)
    if array.dtype.kind == "c":
        array = _real(array, points if array.size % points == 0 else 1)
    if shape is None or array.shape == shape:
        return array
    if not array.ndim and not np.isfinite(array):  # a lone NaN is a common way to give up
        return np.full(shape, array)
    if [k for k in array.shape if k != 1] != [k for k in shape if k != 1]:
        short = array.ndim == len(shape) == 1 and len(array) < shape[0]
        raise WrongResult(expected, described=f"shape {array.shape}", cut_short=short)
    return array.reshape(shape)


def described(name: str, error: BaseException) -> tuple[str, str]:
    """How a call of the function `name` failed, and the user's traceback if there is one."""
    if isinstance(error, CallFailed):
        return str(error), ""
    return f"{name} raised {type(error).__name__}: {str(error)[:300]}", user_traceback(error)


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
    memo: Memo | None = None
    calls: int = 0
    broken: int = 0
    not_finite: int = 0
    broken_examples: list[Failure] = field(default_factory=list)
    not_finite_examples: list[Failure] = field(default_factory=list)

    def failed(self, values: Array, what: str, traceback: str) -> None:
        self.broken += 1
        if len(self.broken_examples) < _EXAMPLES:
            self.broken_examples.append(Failure(values.copy(), what, traceback or None))

    def ruled_out(self, values: Array, why: str) -> None:
        """A finite result that still has density zero."""
        self.not_finite += 1
        if len(self.not_finite_examples) < _EXAMPLES:
            self.not_finite_examples.append(Failure(values.copy(), why))

    def returned_not_finite(self, name: str, values: Array, results: Array) -> None:
        self.not_finite += len(values)
        for row, result in zip(values[: _EXAMPLES - len(self.not_finite_examples)], results, strict=False):
            what = _not_finite_text(result[~np.isfinite(result)][0])
            self.not_finite_examples.append(Failure(row.copy(), f"{name} returned {what}"))

    def raise_failure(self, layout: Layout) -> None:
        """For a single call that the user asked for, whose failure is no mere point of density zero."""
        for failure in self.broken_examples:
            message = f"At {layout.describe(failure.values)}, {failure.what.rstrip('.')}."
            raise ModelError(message, parameters=layout.plain(failure.values), traceback=failure.traceback)

    def tally(self) -> Tally:
        examples = tuple(self.broken_examples), tuple(self.not_finite_examples)
        return Tally(self.calls, self.broken, self.not_finite, *examples)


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


def difference_step(given: Any, *, most: float = np.inf) -> float:
    """The length of finite differences that the user gave."""
    if (
        isinstance(given, bool)
        or not isinstance(given, int | float | np.number)
        or not 0 < float(given) <= min(most, 1e300)
    ):
        raise InputError(f"step must be above 0{f' and at most {most:g}' if most < np.inf else ''}, not {given!r}.")
    return float(given)


def positive_seconds(name: str, given: Any) -> float | None:
    """A time limit that the user gave. None is no limit."""
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, int | float | np.number) or not 0 < float(given) < np.inf:
        raise InputError(f"{name} must be a positive number of seconds, or None, not {given!r}.")
    return float(given)
