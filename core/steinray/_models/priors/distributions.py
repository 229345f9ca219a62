"""One parameter's prior, as a map θ = Q(Φ(z)) from a standard normal z."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import erf, erfinv, log_ndtr, ndtr, ndtri, ndtri_exp

from steinray._errors import InputError
from steinray._models.priors.quantiles import QUANTILES
from steinray._types import Array

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_LAST_Z = 37.5  # beyond it, Φ underflows


def _normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2 - LOG_ROOT_TAU)


class Distribution(ABC):
    """Arrays are (n, *shape). Each tail is reached from its own side, since Φ(8.3) rounds to 1."""

    shape: tuple[int, ...]

    @abstractmethod
    def to_user(self, z: Array) -> Array: ...

    @abstractmethod
    def from_user(self, values: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array, values: Array) -> Array:
        """dθ/dz."""

    def log_density(self, values: Array) -> Array:
        """NaN or −inf outside the support."""
        z = self.from_user(values)
        return -z * z / 2 - LOG_ROOT_TAU - np.log(self.derivative(z, values))

    def lowest(self) -> Array:
        """The lower end of the support."""
        with np.errstate(all="ignore"):
            return self.to_user(np.full((1, *self.shape), -np.inf))


@dataclass(frozen=True)
class _Family:
    """A standard form t(z), its inverse z(t), and dt/dz as a function of z and t."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array, Array], Array]


# By scipy's names. A law holds the name, not the functions, so that it can be pickled.
_FAMILIES = {
    "norm": _Family(lambda z: z, lambda t: t, lambda z, t: np.ones_like(z)),
    "uniform": _Family(ndtr, ndtri, lambda z, t: _normal_density(z)),
    "expon": _Family(
        lambda z: -log_ndtr(-z), lambda t: -ndtri_exp(-t), lambda z, t: np.exp(t - z * z / 2 - LOG_ROOT_TAU)
    ),
    "halfnorm": _Family(
        lambda z: np.where(z < 0, math.sqrt(2) * erfinv(ndtr(z)), -ndtri_exp(log_ndtr(-z) - math.log(2))),
        lambda t: np.where(t < 1, ndtri(erf(t / math.sqrt(2))), -ndtri_exp(log_ndtr(-t) + math.log(2))),
        lambda z, t: np.exp((t * t - z * z) / 2) / 2,
    ),
}


class _ClosedForm(Distribution):
    """θ = shift + scale · t(z), or the exponential of that. Far faster than scipy's quantile functions."""

    def __init__(self, family: str, shift: Any, scale: Any, *, exponentiate: bool = False) -> None:
        self._name, self._exponentiate = family, exponentiate
        self._shift, self._scale = np.broadcast_arrays(np.asarray(shift, float), np.asarray(scale, float))
        self.shape = self._shift.shape

    @property
    def _family(self) -> _Family:
        return _FAMILIES[self._name]

    def to_user(self, z: Array) -> Array:
        inner = self._shift + self._scale * self._family.forward(z)
        return np.exp(inner) if self._exponentiate else inner

    def from_user(self, values: Array) -> Array:
        inner = np.log(values) if self._exponentiate else values
        return self._family.inverse((inner - self._shift) / self._scale)

    def derivative(self, z: Array, values: Array) -> Array:
        inner = self._scale * self._family.derivative(z, self._family.forward(z))
        return inner * values if self._exponentiate else inner

    def followed_by(self, others: Sequence[Self]) -> Self:
        """One vector of this scalar and the `others`, which differ from it only in their numbers."""
        vector = copy.copy(self)
        vector._shift, vector._scale = np.array([(each._shift, each._scale) for each in (self, *others)]).T.copy()
        vector.shape = vector._shift.shape
        return vector


def batched(placed: Sequence[tuple[slice, Distribution]]) -> list[tuple[slice | Array, Distribution]]:
    """Distributions and their columns, with like scalars joined, so that many cost no more to evaluate than one."""
    alike, batches = dict[Hashable, dict[int, _ClosedForm]](), list[tuple[slice | Array, Distribution]]()
    for part, each in placed:
        if isinstance(each, _ClosedForm) and not each.shape:
            alike.setdefault((type(each), each._name, each._exponentiate), {})[part.start] = each
        else:
            batches.append((part, each))
    for by_column in alike.values():
        first, *others = by_column.values()
        batches.append((np.array(list(by_column)), first.followed_by(others)))
    return batches


class _Scipy(Distribution):
    def __init__(self, frozen: Any, shape: tuple[int, ...]) -> None:
        self._frozen, self.shape = frozen, shape

    def to_user(self, z: Array) -> Array:
        tail = ndtr(-abs(z))
        below = self._frozen.ppf(np.where(z <= 0, tail, np.nan))
        return np.where(z <= 0, below, self._frozen.isf(np.where(z > 0, tail, np.nan)))

    def from_user(self, values: Array) -> Array:
        below = self._frozen.cdf(values)
        return np.where(below < 0.5, ndtri(below), -ndtri(self._frozen.sf(values)))

    def derivative(self, z: Array, values: Array) -> Array:
        return np.exp(-z * z / 2 - LOG_ROOT_TAU - self._frozen.logpdf(values))


class _Uniform(_ClosedForm):
    """Of θ, or of its logarithm. Rounding never takes it beyond a bound."""

    def __init__(self, low: Any, high: Any, *, in_logs: bool = False) -> None:
        start, end = (np.log(low), np.log(high)) if in_logs else (low, high)
        super().__init__("uniform", start, end - start, exponentiate=in_logs)
        self._bounds = low, high

    def to_user(self, z: Array) -> Array:
        return np.clip(super().to_user(z), *self._bounds)

    def log_density(self, values: Array) -> Array:
        inside = (values >= self._bounds[0]) & (values <= self._bounds[1])
        return np.where(inside, -np.log(self._scale * (values if self._exponentiate else 1)), -np.inf)

    def followed_by(self, others: Sequence[Self]) -> Self:
        vector = super().followed_by(others)
        vector._bounds = tuple(np.array([each._bounds for each in (self, *others)], float).T)
        return vector


class Circular(_Uniform):
    """Uniform on a circle, on which the two bounds are the same point."""


class Truncated(Distribution):
    """θ, or log θ, is shift + scale · t, where t is one of `QUANTILES`. It is cut to `bounds`, which are those of θ.

    `mass` is the share of the whole distribution that lies between them. Every argument may be an array.
    """

    shape: tuple[int, ...] = ()  # an earlier release pickled none

    def __init__(
        self,
        family: str,
        *shapes: Any,
        shift: Any = 0,
        scale: Any = 1,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        in_logs: bool = False,
    ) -> None:
        self._name, self._shapes, self._shift, self._scale, self._in_logs = family, shapes, shift, scale, in_logs
        self.shape = np.broadcast_shapes(*map(np.shape, (*shapes, shift, scale, *bounds)))
        support = (self._from_standard(np.full(self.shape, end)) for end in QUANTILES[family].support)
        self._bounds = np.clip([np.broadcast_to(end, self.shape) for end in bounds], *support)
        with np.errstate(all="ignore"):
            ends = self._standard(self._bounds)
        self._below, self._above = self._of("cdf", ends), self._of("sf", ends)
        self.mass = self._shares(ends[1])[0][()]

    def _of(self, function: str, at: Array, only: Array | None = None) -> Array:
        """At the entries `only`, or at all."""
        given = [*self._shapes, at]
        given = given if only is None else [np.broadcast_to(each, at.shape)[only] for each in given]
        with np.errstate(all="ignore"):
            return getattr(QUANTILES[self._name], function)(*given)

    def _standard(self, values: Array) -> Array:
        return ((np.log(values) if self._in_logs else values) - self._shift) / self._scale

    def _from_standard(self, t: Array) -> Array:
        inner = self._shift + self._scale * t
        return np.exp(inner) if self._in_logs else inner

    def _shares(self, t: Array) -> tuple[Array, Array]:
        """The mass from the lower bound to t, and from t to the upper. Each is a difference of the smaller tails."""
        below, above = self._of("cdf", t), self._of("sf", t)
        return (
            np.where(self._below[0] < 0.5, below - self._below[0], self._above[0] - above),
            np.where(self._above[1] < 0.5, above - self._above[1], self._below[1] - below),
        )

    def to_user(self, z: Array) -> Array:
        below, above = self._below[0] + self.mass * ndtr(z), self._above[1] + self.mass * ndtr(-z)
        t, low = np.empty(z.shape), below < above
        t[low], t[~low] = self._of("ppf", below, low), self._of("isf", above, ~low)
        inside = np.clip(self._from_standard(t), *self._bounds)
        return np.where(abs(z) > _LAST_Z, np.where(z < 0, *self._bounds), inside)

    def from_user(self, values: Array) -> Array:
        below, above = self._shares(self._standard(values))
        z = np.where(below < above, ndtri(below / self.mass), -ndtri(above / self.mass))
        return np.where(self._holds(values), z, np.nan)

    def _holds(self, values: Array) -> Array:
        return (values >= self._bounds[0]) & (values <= self._bounds[1])

    def log_density(self, values: Array) -> Array:
        stretch = self._scale * self.mass * (values if self._in_logs else 1)
        return np.where(self._holds(values), self._of("logpdf", self._standard(values)) - np.log(stretch), -np.inf)

    def derivative(self, z: Array, values: Array) -> Array:
        return np.exp(-z * z / 2 - LOG_ROOT_TAU - self.log_density(values))


def from_scipy(field: str, frozen: Any) -> Distribution:
    """The distribution of a frozen scipy.stats distribution."""
    from scipy import stats  # slow to import, and not needed for priors that are strings

    family: Any = getattr(frozen, "dist", frozen)
    if isinstance(frozen, stats.rv_continuous):  # not frozen
        raise InputError(f"{field}: give stats.{frozen.name} its arguments, as in stats.{frozen.name}(...).")
    if isinstance(family, stats.rv_discrete):
        raise InputError(f"{field}: stats.{family.name} is discrete. Only continuous parameters can be sampled.")
    if not isinstance(family, stats.rv_continuous):
        raise InputError(
            f"{field} must be a frozen continuous scipy.stats law, a string such as 'normal(0, 1)', or a number, "
            f"not {type(frozen).__name__}."
        )
    with np.errstate(all="ignore"):
        quartiles = np.array([frozen.ppf(0.25), frozen.ppf(0.75)])
    if not (np.isfinite(quartiles).all() and (quartiles[0] < quartiles[1]).all()):
        raise InputError(f"{field}: stats.{family.name} does not accept the arguments {frozen.args} {frozen.kwds}.")
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    loc, scale = (np.broadcast_to(np.asarray(given[name], float), quartiles.shape[1:]) for name in ("loc", "scale"))
    name = str(family.name)
    if type(family) is type(getattr(stats, name, None)):
        if name in _FAMILIES:
            return _ClosedForm(name, loc, scale)
        if name == "lognorm" and not loc.any():
            return _ClosedForm("norm", np.log(scale), given["s"], exponentiate=True)
        if name in ("loguniform", "reciprocal") and not loc.any():
            return _Uniform(scale * given["a"], scale * given["b"], in_logs=True)
    return _Scipy(frozen, quartiles.shape[1:])
