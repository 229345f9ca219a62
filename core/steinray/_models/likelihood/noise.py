"""The distributions of one observation y about its prediction F: their densities, gradients, curvatures and draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, betaln, digamma, gammaln, ndtri, ndtri_exp, pdtr, pdtrc, stdtr, xlogy, zeta

from steinray._errors import InputError
from steinray._models.calls import numbers
from steinray._models.labels import Labels
from steinray._models.priors.distributions import LOG_ROOT_TAU
from steinray._types import Array


@dataclass(frozen=True)
class ArgumentTerms:
    """On the logarithm of one argument: the gradient of −log likelihood, and the Fisher information.

    Where the argument is far too small, −log likelihood grows like its `power`-th inverse power.
    """

    gradient: Array
    information: Array
    power: float

    @property
    def curvature(self) -> Array:
        """The information alone makes Newton steps stall where the argument is far too small for the misfit."""
        return self.information + np.maximum(0, -self.gradient * self.power)


@dataclass(frozen=True)
class Terms:
    """For each observation, (n, m): the gradient of −log likelihood in F, and the root of its Gauss-Newton weight."""

    gradient: Array
    root: Array
    by_argument: dict[str, ArgumentTerms] = field(default_factory=dict)


def _depth(tail: Array) -> Array:
    """How far out a standard normal has that much beyond it."""
    return -ndtri(np.maximum(tail, np.finfo(float).tiny))


class Noise(ABC):
    """Independent noise. In its methods, the data are (m,), and F and every argument are (n, m)."""

    _needs: ClassVar[str | None] = None  # of F, for the error when it rules F out
    _takes: ClassVar[str] = "real numbers"
    _labels: Mapping[str, Labels | None] = MappingProxyType({})  # of the arguments. An earlier release pickled none

    def __init__(self, **arguments: Any) -> None:
        self._arguments = {key: self._checked(key, given) for key, given in arguments.items()}
        self._labels = {key: Labels.of(given) for key, given in arguments.items()}

    def __repr__(self) -> str:
        shown = (f"{key}={np.asarray(given).tolist()!r:.60}" for key, given in self._arguments.items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _checked(self, key: str, given: Any) -> str | Array:
        if isinstance(given, str):
            return given
        where = f"noise: the {key} of {type(self).__name__}"
        if given is None or isinstance(given, bool | Mapping) or hasattr(given, "ppf"):
            raise InputError(f"{where} must be a number, an array, a name in prior or a formula, not {given!r}.")
        array = numbers(where, given)
        if array.ndim > 1:
            raise InputError(f"{where} must be one number or a vector. Its shape is {array.shape}.")
        return array

    def _check_known(self, known: Mapping[str, Array]) -> None:
        """`known` holds the arguments that are numbers, at the observations that are not missing."""
        for key, array in known.items():
            if (bad := ~(np.isfinite(array) & (array > 0))).any():
                raise InputError(f"noise: {key} must be positive and finite, not {array[bad][0]}.")

    def _accepts(self, data: Array) -> Array:
        return np.ones(len(data), bool)

    @abstractmethod
    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        """−log likelihood, with its constants. Not finite where F cannot give the data."""

    @abstractmethod
    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms: ...

    @abstractmethod
    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        """The standard normal quantiles at which the observations lie."""

    @abstractmethod
    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        """New observations. NaN where F is outside the distribution's range."""


class Normal(Noise):
    """y is normal about F, with variance sd² + (proportional · F)². Either part may be 0."""

    _needs = "a variance above zero"

    def __init__(self, sd: Any, proportional: Any = 0) -> None:
        super().__init__(sd=sd, proportional=proportional)

    def _check_known(self, known: Mapping[str, Array]) -> None:
        for key, array in known.items():
            if (bad := ~(np.isfinite(array) & (array >= 0))).any():
                raise InputError(f"noise: {key} must be positive and finite, not {array[bad][0]}.")
        if len(known) == 2 and (known["sd"] + known["proportional"] == 0).any():
            raise InputError("noise: sd must be positive and finite, not 0.0.")

    def _sd(self, mean: Array, given: Mapping[str, Array]) -> Array:
        proportional = given["proportional"]
        return np.hypot(given["sd"], proportional * mean) if proportional.any() else abs(given["sd"])

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        sd = self._sd(mean, given)
        return ((mean - data) / sd) ** 2 / 2 + np.log(sd) + LOG_ROOT_TAU

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        sd = self._sd(mean, given)
        residual = (mean - data) / sd
        excess = 1 - residual**2
        if not given["proportional"].any():  # the usual case, which most of the arithmetic below leaves unchanged
            zero, two = (np.broadcast_to(each, mean.shape) for each in (0.0, 2.0))
            by_argument = {"sd": ArgumentTerms(excess, two, 2), "proportional": ArgumentTerms(zero, zero, 2)}
            return Terms(residual / sd, 1 / sd, by_argument)
        growing = given["proportional"] * mean / sd
        widening = growing * given["proportional"]  # d sd / dF
        shares = {"sd": (given["sd"] / sd) ** 2, "proportional": growing**2}
        return Terms(
            (residual + excess * widening) / sd,
            np.sqrt(1 + 2 * np.maximum(1, residual**2) * widening**2) / sd,
            {key: ArgumentTerms(share * excess, 2 * share**2, 2) for key, share in shares.items()},
        )

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return (data - mean) / self._sd(mean, given)

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        return mean + self._sd(mean, given) * generator.standard_normal(mean.shape)


class LogNormal(Noise):
    """log y is normal about log F, with this sd. So F is the median of y, and both are positive."""

    _needs = "a prediction above zero"
    _takes = "numbers above zero"

    def __init__(self, sd: Any) -> None:
        super().__init__(sd=sd)

    def _accepts(self, data: Array) -> Array:
        return data > 0

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return (np.log(mean / data) / given["sd"]) ** 2 / 2 + np.log(given["sd"] * data) + LOG_ROOT_TAU

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        residual, root = np.log(mean / data) / given["sd"], 1 / (given["sd"] * mean)
        return Terms(residual * root, root, {"sd": ArgumentTerms(1 - residual**2, np.full_like(mean, 2), 2)})

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return np.log(data / mean) / given["sd"]

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        return np.where(mean >= 0, mean, np.nan) * np.exp(given["sd"] * generator.standard_normal(mean.shape))


class StudentT(Noise):
    """(y − F) / sd follows Student's t with `df` degrees of freedom, which forgives outliers.

    `sd` is the scale, as in scipy.stats.t. The standard deviation of y is sd · √(df / (df − 2)).
    """

    def __init__(self, sd: Any, df: Any) -> None:
        super().__init__(sd=sd, df=df)

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        sd, df = given["sd"], given["df"]
        return (df + 1) / 2 * np.log1p(((mean - data) / sd) ** 2 / df) + np.log(sd * np.sqrt(df)) + betaln(df / 2, 0.5)

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        sd, df = given["sd"], given["df"]
        residual = (mean - data) / sd
        # The weight of iteratively reweighted least squares: its quadratic lies above the true curve, however far out.
        weight = (df + 1) / (df + residual**2)
        excess = 1 - weight * residual**2
        by_df = (df * (digamma(df / 2) - digamma((df + 1) / 2) + np.log1p(residual**2 / df)) + excess) / 2
        fisher = (zeta(2, df / 2) - zeta(2, (df + 1) / 2)) / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        by_argument = {
            "sd": ArgumentTerms(excess, 2 * df / (df + 3), 2),
            "df": ArgumentTerms(by_df, np.clip(df**2 * fisher, 0, 1), 1),
        }
        return Terms(weight * residual / sd, np.sqrt(weight) / sd, by_argument)

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return np.sign(data - mean) * _depth(stdtr(given["df"], -abs(data - mean) / given["sd"]))

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        return mean + given["sd"] * generator.standard_t(given["df"])


class Laplace(Noise):
    """y has the density exp(−|y − F| / scale) / (2 · scale), so F is its median. Its sd is scale · √2."""

    def __init__(self, scale: Any) -> None:
        super().__init__(scale=scale)

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return abs(mean - data) / given["scale"] + np.log(2 * given["scale"])

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        scale = given["scale"]
        size = abs(mean - data) / scale
        # The Fisher information near the corner, and further out the weight of iteratively reweighted least squares.
        root = 1 / (scale * np.sqrt(np.maximum(1, size)))
        return Terms(np.sign(mean - data) / scale, root, {"scale": ArgumentTerms(1 - size, np.ones_like(size), 1)})

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return np.sign(mean - data) * ndtri_exp(-abs(data - mean) / given["scale"] - np.log(2))

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        return mean + given["scale"] * generator.laplace(size=mean.shape)


class _Counts(Noise):
    _needs = "a prediction above zero (or zero, for a count of zero)"
    _takes = "counts: whole numbers from 0"

    def _accepts(self, data: Array) -> Array:
        return (data >= 0) & (data == np.round(data))


def _count_terms(data: Array, mean: Array, dispersion: Array | float) -> tuple[Array, Array]:
    """(F − y) / variance and 1 / √variance. A prediction that is zero, as at day 0, carries no weight."""
    some, inflation = np.where(mean > 0, mean, np.inf), 1 + dispersion * mean
    return (1 - data / some) / inflation, 1 / np.sqrt(some * inflation)


def _count_scores(data: Array, at_most: Callable[[Array], Array], above: Callable[[Array], Array]) -> Array:
    """Each count is put at a random place within its own probability, so that the scores are exactly normal."""
    place, fewer = np.random.default_rng(0).random(len(data)), np.maximum(data - 1, 0)
    below = place * at_most(data) + (1 - place) * np.where(data > 0, at_most(fewer), 0)
    beyond = place * above(data) + (1 - place) * np.where(data > 0, above(fewer), 1)
    return np.where(below < beyond, -_depth(below), _depth(beyond))


def _draw_counts(mean: Array, generator: np.random.Generator) -> Array:
    drawable = (mean >= 0) & (mean < 1e18)  # beyond that NumPy refuses, and the noise is under 1e-9 of the mean
    counts = generator.poisson(np.where(drawable, mean, 0))
    return np.where(drawable, counts, np.where(mean >= 0, mean, np.nan))


class Poisson(_Counts):
    """y is a Poisson count with mean F."""

    def __init__(self) -> None:
        super().__init__()

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return np.where(mean >= 0, mean - xlogy(data, mean) + gammaln(data + 1), np.nan)

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        return Terms(*_count_terms(data, mean, 0))

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return _count_scores(data, lambda k: pdtr(k, mean), lambda k: pdtrc(k, mean))

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        return _draw_counts(mean, generator)


_STIRLING_FROM = 30


def _rising(y: Array, k: Array) -> Array:
    """Σ log(1 + j/k) over j < y. For a large k, log-gammas cancel, and Stirling's series does not."""

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    series = (y + k - 0.5) * np.log1p(y / k) - y + remainder(y + k) - remainder(k)
    return np.where(k > _STIRLING_FROM, series, gammaln(y + k) - gammaln(k) - y * np.log(k))


def _rising_derivative(y: Array, k: Array) -> Array:
    """The derivative of `_rising` with respect to −log k."""

    def remainder(x: Array) -> Array:
        return -(1 / 12 - (1 / 120 - 1 / (252 * x * x)) / (x * x)) / (x * x)

    series = y - y / (2 * (y + k)) - k * (np.log1p(y / k) + remainder(y + k) - remainder(k))
    return np.where(k > _STIRLING_FROM, series, y - k * (digamma(y + k) - digamma(k)))


class NegativeBinomial(_Counts):
    """y is a count with mean F and variance F + dispersion · F². Stan's φ and PyMC's α are 1 / dispersion."""

    def __init__(self, dispersion: Any) -> None:
        super().__init__(dispersion=dispersion)

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        k = 1 / given["dispersion"]
        energy = (data + k) * np.log1p(mean / k) - xlogy(data, mean) + gammaln(data + 1) - _rising(data, k)
        return np.where(mean >= 0, energy, np.nan)

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        k = 1 / given["dispersion"]
        share = mean / (mean + k)  # of the variance that the dispersion adds
        gradient = (data + k) * share - k * np.log1p(mean / k) - _rising_derivative(data, k)
        # The information has no closed form. This is that of a normal distribution with the same variance.
        return Terms(
            *_count_terms(data, mean, given["dispersion"]), {"dispersion": ArgumentTerms(gradient, share**2 / 2, 1)}
        )

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        size, odds = 1 / given["dispersion"], given["dispersion"] * mean
        return _count_scores(
            data, lambda k: betainc(size, k + 1, 1 / (1 + odds)), lambda k: betainc(k + 1, size, odds / (1 + odds))
        )

    def _draw(self, mean: Array, given: Mapping[str, Array], generator: np.random.Generator) -> Array:
        mixed = generator.gamma(1 / given["dispersion"], given["dispersion"])
        return _draw_counts(np.where(mean >= 0, mean * mixed, np.nan), generator)
