"""The supports of a bare density's parameters, and their maps from the real line."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, log_expit

from steinray._errors import InputError
from steinray._layout import Layout
from steinray._models.calls import numbers
from steinray._models.periodic import NO_CIRCLES, Circles
from steinray._types import Array

Shape: TypeAlias = int | Sequence[int]


class _Support:
    def __init__(self, low: Any, high: Any, shape: Shape) -> None:
        try:
            sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        except TypeError:
            sizes = (0,)
        if any(size < 1 for size in sizes):
            raise InputError(f"shape must be a positive integer or a tuple of them, not {shape!r}.")
        bounds = numbers("low", low), numbers("high", high)
        try:
            self.shape = sizes or np.broadcast_shapes(*(bound.shape for bound in bounds))
            self.low, self.high = (np.broadcast_to(bound, self.shape) for bound in bounds)
        except ValueError:
            raise InputError(f"The bounds {low!r} and {high!r} do not fit the shape {shape!r}.") from None
        if not (self.low < self.high).all():
            raise InputError(f"An interval needs low < high, not low={low!r} and high={high!r}.")


class Real(_Support):
    """A parameter that takes any real value."""

    def __init__(self, shape: Shape = ()) -> None:
        super().__init__(-np.inf, np.inf, shape)


class Positive(_Support):
    """A parameter above zero."""

    def __init__(self, shape: Shape = ()) -> None:
        super().__init__(0, np.inf, shape)


class Interval(_Support):
    """A parameter between `low` and `high`. Either may be an array, or infinite."""

    def __init__(self, low: Any, high: Any, shape: Shape = ()) -> None:
        super().__init__(low, high, shape)


class Periodic(_Support):
    """A parameter on a circle, such as an angle: `low` and `high` are the same point. Either may be an array."""

    def __init__(self, low: Any, high: Any, shape: Shape = ()) -> None:
        super().__init__(low, high, shape)
        if not np.isfinite(self.high - self.low).all():
            raise InputError(f"A periodic parameter needs finite bounds, not low={low!r} and high={high!r}.")


Parameters: TypeAlias = int | Mapping[str, Real | Positive | Interval | Periodic]


@dataclass(frozen=True)
class Derivatives:
    """For θ = T(x), coordinate by coordinate: T′, then the first two derivatives of log |T′|."""

    first: Array
    log_first: Array
    log_second: Array


class Transform:
    """θ = x on the line, bound ± exp(x) on a half line, and low + (high − low) expit(x) on an interval."""

    circles = NO_CIRCLES  # an older pickle has none of its own

    def __init__(self, parameters: Parameters) -> None:
        self.named = isinstance(parameters, Mapping)
        if not isinstance(parameters, Mapping):
            if isinstance(parameters, bool) or not isinstance(parameters, int | np.integer) or parameters < 1:
                raise InputError(
                    f"parameters must be a positive integer or a dict such as {{'a': sr.Real()}}, not {parameters!r}."
                )
            parameters = {"x": Real(parameters)}
        for name, support in parameters.items():
            if not isinstance(support, _Support):
                raise InputError(
                    f"parameters[{name!r}] must be sr.Real(), sr.Positive(), sr.Interval(low, high) or "
                    f"sr.Periodic(low, high), not {support!r}."
                )
        self.layout = Layout.of({name: support.shape for name, support in parameters.items()})
        low = np.concatenate([support.low.ravel() for support in parameters.values()])
        high = np.concatenate([support.high.ravel() for support in parameters.values()])
        periodic = [np.full(support.low.size, isinstance(support, Periodic)) for support in parameters.values()]
        self.circles = Circles.of(np.concatenate(periodic), low, high)
        self._half = np.flatnonzero(np.isfinite(low) != np.isfinite(high))
        self._bound = np.where(np.isfinite(low), low, high)[self._half]
        self._sign = np.where(np.isfinite(low), 1.0, -1.0)[self._half]
        self._box = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
        self._low, self._high = low[self._box], high[self._box]

    def to_user(self, x: Array) -> Array:
        values = x.copy()
        values[:, self._half] = self._bound + self._sign * np.exp(x.take(self._half, 1))
        box = x.take(self._box, 1)
        gap = (self._high - self._low) * expit(-abs(box))  # measured from the nearer bound, so never beyond it
        values[:, self._box] = np.where(box < 0, self._low + gap, self._high - gap)
        return values

    def from_user(self, values: Array) -> Array:
        x = values.copy()
        with np.errstate(all="ignore"):
            x[:, self._half] = np.log(self._sign * (values[:, self._half] - self._bound))
            x[:, self._box] = np.log(values[:, self._box] - self._low) - np.log(self._high - values[:, self._box])
        return x

    def log_jacobian(self, x: Array) -> Array:
        box = x.take(self._box, 1)
        inside = np.log(self._high - self._low) + log_expit(box) + log_expit(-box)
        return x.take(self._half, 1).sum(1) + inside.sum(1)

    @property
    def bounded(self) -> Array:
        return np.isin(np.arange(self.layout.size), self._box)

    def log_jacobian_gradient(self, x: Array) -> Array:
        return self.derivatives(x).log_first

    def derivatives(self, x: Array) -> Derivatives:
        first, log_first, log_second = np.ones_like(x), np.zeros_like(x), np.zeros_like(x)
        first[:, self._half] = self._sign * np.exp(x.take(self._half, 1))
        log_first[:, self._half] = 1
        up, down = expit(x.take(self._box, 1)), expit(-x.take(self._box, 1))
        first[:, self._box] = (self._high - self._low) * up * down
        log_first[:, self._box] = down - up
        log_second[:, self._box] = -2 * up * down
        return Derivatives(first, log_first, log_second)
