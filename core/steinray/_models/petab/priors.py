"""The prior of one row of a parameter table. PEtab cuts every prior to the parameter's bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from steinray._errors import InputError
from steinray._models.priors.distributions import Distribution, Truncated
from steinray._models.priors.written import from_text

# By PEtab 2's names: how many parameters each takes, and the distribution. The last of them is always positive.
_LAWS: dict[str, tuple[int, Callable[..., Truncated]]] = {
    "normal": (2, lambda mean, sd, **cut: Truncated("normal", shift=mean, scale=sd, **cut)),
    "laplace": (2, lambda mean, scale, **cut: Truncated("laplace", shift=mean, scale=scale, **cut)),
    "cauchy": (2, lambda mean, scale, **cut: Truncated("student_t", 1, shift=mean, scale=scale, **cut)),
    "gamma": (2, lambda shape, scale, **cut: Truncated("gamma", shape, scale=scale, **cut)),
    "chisquare": (1, lambda df, **cut: Truncated("gamma", df / 2, scale=2, **cut)),
    "exponential": (1, lambda scale, **cut: Truncated("gamma", 1, scale=scale, **cut)),
    "rayleigh": (1, lambda scale, **cut: Truncated("rayleigh", scale=scale, **cut)),
}


def prior(name: str, law: str, arguments: Sequence[float], bounds: Any) -> Distribution | float:
    """`law` may begin with "log-". A parameter whose bounds are equal is fixed."""
    field, (low, high), family = f"The prior of {name!r}", map(float, bounds), law.removeprefix("log-")
    in_logs = family != law
    if low == high and math.isfinite(low):
        return low
    if family != "uniform" and family not in _LAWS:
        raise InputError(f"{field}, {law!r}, is not supported.")
    if len(arguments) != (count := _LAWS[family][0] if family in _LAWS else 2):
        raise InputError(f"{field}, {law}, takes {count} parameters, not {len(arguments)}.")
    if family == "uniform":
        low, high = max(low, float(arguments[0])), min(high, float(arguments[1]))
        if not math.isfinite(high - low):
            raise InputError(f"{field} is flat and has no end, so it cannot be sampled. Give it bounds, or a prior.")
        return from_text(field, f"{'log' * in_logs}uniform({low!r}, {high!r})")
    if all(map(math.isfinite, arguments)) and arguments[-1] > 0 and (family != "gamma" or arguments[0] > 0):
        distribution = _LAWS[family][1](*arguments, bounds=(low, high), in_logs=in_logs)
        if distribution.mass > 0:
            return distribution
    raise InputError(f"{field}, {law} with {list(arguments)}, has no mass between the bounds {low:g} and {high:g}.")
