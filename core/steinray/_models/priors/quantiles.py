"""Standard distributions by their tails and quantiles. scipy.special gives these far faster than scipy.stats does."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from steinray._types import Array


@dataclass(frozen=True)
class Quantiles:
    """Each function takes the family's shape arguments first. They are named as in scipy.stats."""

    cdf: Callable[..., Array]
    sf: Callable[..., Array]
    ppf: Callable[..., Array]
    isf: Callable[..., Array]
    logpdf: Callable[..., Array]
    support: tuple[float, float]


def _symmetric(cdf: Callable[..., Array], ppf: Callable[..., Array], logpdf: Callable[..., Array]) -> Quantiles:
    return Quantiles(
        cdf, lambda *given: cdf(*given[:-1], -given[-1]), ppf, lambda *given: -ppf(*given), logpdf, (-np.inf, np.inf)
    )


# A distribution holds its family's name, and not the functions, so that it can be pickled.
QUANTILES = {
    "normal": _symmetric(special.ndtr, special.ndtri, lambda t: -(t * t + math.log(2 * math.pi)) / 2),
    "laplace": _symmetric(
        lambda t: np.where(t < 0, np.exp(-abs(t)) / 2, 1 - np.exp(-abs(t)) / 2),
        lambda q: np.where(q < 0.5, np.log(2 * q), -np.log(2 - 2 * q)),
        lambda t: -abs(t) - math.log(2),
    ),
    "student_t": _symmetric(
        special.stdtr,
        special.stdtrit,
        lambda df, t: -(df + 1) / 2 * np.log1p(t * t / df) - np.log(df) / 2 - special.betaln(df / 2, 0.5),
    ),
    "halfcauchy": Quantiles(
        lambda t: np.arctan(t) * 2 / np.pi,
        lambda t: np.arctan2(1, t) * 2 / np.pi,
        lambda q: np.tan(q * np.pi / 2),
        lambda q: 1 / np.tan(q * np.pi / 2),
        lambda t: math.log(2 / math.pi) - np.log1p(t * t),
        (0, np.inf),
    ),
    "gamma": Quantiles(
        special.gammainc,
        special.gammaincc,
        special.gammaincinv,
        special.gammainccinv,
        lambda a, t: special.xlogy(a - 1, t) - t - special.gammaln(a),
        (0, np.inf),
    ),
    "beta": Quantiles(
        special.betainc,
        special.betaincc,
        special.betaincinv,
        special.betainccinv,
        lambda a, b, t: special.xlogy(a - 1, t) + special.xlog1py(b - 1, -t) - special.betaln(a, b),
        (0, 1),
    ),
    "rayleigh": Quantiles(
        lambda t: -np.expm1(-t * t / 2),
        lambda t: np.exp(-t * t / 2),
        lambda q: np.sqrt(-2 * np.log1p(-q)),
        lambda q: np.sqrt(-2 * np.log(q)),
        lambda t: np.log(t) - t * t / 2,
        (0, np.inf),
    ),
}
