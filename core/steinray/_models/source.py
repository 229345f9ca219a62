"""A model's priors and noise as their author wrote them, in plain JSON, for `Result.source`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from steinray._models.constraints import Periodic
from steinray._models.likelihood.noise import Noise
from steinray._models.priors.distributions import Distribution
from steinray._models.priors.joint import Gaussian

_MOST_NUMBERS = 8  # of an array that is written out whole


def _numbers(given: Any, digits: int = 12) -> str:
    def number(value: Any) -> str:
        return f"{value:.{digits}g}" if isinstance(value, float) else str(value)

    array = np.asarray(given)
    text = np.array2string(array, separator=", ", threshold=_MOST_NUMBERS, edgeitems=2, formatter={"all": number})
    return " ".join(text.split())


def _call(name: str, *arguments: Any, **keywords: Any) -> str:
    parts = [*map(_numbers, arguments), *(f"{key}={_numbers(value)}" for key, value in keywords.items())]
    return f"{name}({', '.join(parts)})"


def _text(given: Any) -> str:
    if isinstance(given, str):
        return given
    if isinstance(given, Noise):
        return _call(type(given).__name__, **given._arguments)
    if isinstance(given, Periodic):
        return _call("circular", given.low, given.high)
    if isinstance(given, Gaussian) and given._root:
        return f"{_call('Gaussian', given._mean)}, by a sparse precision or a root"
    if isinstance(given, Gaussian):
        spread = np.linalg.norm(given._factor, axis=1) if given._factor.ndim == 2 else given._factor
        return _call("Gaussian", given._mean, sd=spread) + ", correlated" * (given._factor.ndim == 2)
    if isinstance(given, Distribution):
        low, median, high = (given.to_user(np.full((1, *given.shape), z))[0] for z in (-np.inf, 0.0, np.inf))
        return f"from {_numbers(low)} to {_numbers(high)}, with the median {_numbers(median, 3)}"
    if hasattr(given, "dist") and hasattr(given, "kwds"):
        return _call(str(given.dist.name), *given.args, **given.kwds)
    return type(given).__name__ if hasattr(given, "ppf") or hasattr(given, "icdf") else _numbers(given)


def written(given: Any) -> str | dict[str, str]:
    """A prior or a noise, or a dict of either. Text is kept as it is, and a long array is cut short."""
    with np.errstate(all="ignore"):
        return {str(name): _text(each) for name, each in given.items()} if isinstance(given, Mapping) else _text(given)


def source_of(function: Any, **parts: Any) -> dict[str, Any]:
    """`parts` are the prior and the noise."""
    name = getattr(function, "__name__", None)
    named = {"function": name} if isinstance(name, str) and name.isidentifier() else {}
    return named | {part: written(given) for part, given in parts.items()}
