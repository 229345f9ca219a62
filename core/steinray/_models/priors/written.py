"""A prior as a string: `law(arguments)`, where an argument may name a parameter, and then perhaps `by GROUP`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from steinray._errors import InputError, comma_advice, suggestion
from steinray._models.priors.distributions import Circular, Distribution, Truncated, _ClosedForm, _Uniform


class _Law(NamedTuple):
    """Both functions take numbers or arrays."""

    signature: str
    condition: str
    holds: Callable[..., Any]
    build: Callable[..., Distribution]


def _truncated_normal(mean: Any, sd: Any, low: Any, high: Any) -> Truncated:
    return Truncated("normal", shift=mean, scale=sd, bounds=(low, high))


def _ordered(low: Any, high: Any) -> Any:
    return (low < high) & (high - low < math.inf)


_LAWS = {
    "normal": _Law("mean, sd", "sd > 0", lambda m, s: s > 0, lambda m, s: _ClosedForm("norm", m, s)),
    "lognormal": _Law(
        "mu, sigma", "sigma > 0", lambda m, s: s > 0, lambda m, s: _ClosedForm("norm", m, s, exponentiate=True)
    ),
    "halfnormal": _Law("sd", "sd > 0", lambda s: s > 0, lambda s: _ClosedForm("halfnorm", 0, s)),
    "uniform": _Law("low, high", "low < high", _ordered, _Uniform),
    "circular": _Law("low, high", "low < high", _ordered, Circular),
    "loguniform": _Law(
        "low, high", "0 < low < high", lambda a, b: (a > 0) & (a < b), lambda a, b: _Uniform(a, b, in_logs=True)
    ),
    "exponential": _Law("mean", "mean > 0", lambda m: m > 0, lambda m: _ClosedForm("expon", 0, m)),
    "gamma": _Law(
        "shape, rate",
        "shape > 0 and rate > 0",
        lambda a, r: (a > 0) & (r > 0),
        lambda a, r: Truncated("gamma", a, scale=1 / r),
    ),
    "beta": _Law("a, b", "a > 0 and b > 0", lambda a, b: (a > 0) & (b > 0), lambda a, b: Truncated("beta", a, b)),
    "halfcauchy": _Law("scale", "scale > 0", lambda s: s > 0, lambda s: Truncated("halfcauchy", scale=s)),
    "student_t": _Law(
        "df, mean, scale",
        "df > 0 and scale > 0",
        lambda df, m, s: (df > 0) & (s > 0),
        lambda df, m, s: Truncated("student_t", df, shift=m, scale=s),
    ),
    "truncnormal": _Law(
        "mean, sd, low, high",
        "sd > 0, and low < high with some of the normal's mass between them",
        lambda m, s, low, high: (s > 0) & (low < high),
        _truncated_normal,
    ),
}


@dataclass(frozen=True)
class Written:
    text: str
    law: str
    arguments: tuple[float | str, ...]
    group: str | None

    @property
    def names(self) -> list[str]:
        """Of the parameters that it depends on."""
        return [each for each in self.arguments if isinstance(each, str)]

    def holds(self, *arguments: Any) -> Any:
        return _LAWS[self.law].holds(*arguments)

    def build(self, *arguments: Any) -> Distribution:
        return _LAWS[self.law].build(*arguments)

    def needs(self, field: str) -> str:
        """How a refusal of its arguments begins."""
        return f"{field}: {self.law}({_LAWS[self.law].signature}) needs {_LAWS[self.law].condition}"

    def checked(self, field: str, *arguments: Any) -> Distribution:
        """As `build`, for arguments that are known."""
        with np.errstate(all="ignore"):
            if np.all(self.holds(*arguments)) and np.all(getattr(law := self.build(*arguments), "mass", 1) > 0):
                return law
        raise InputError(f"{self.needs(field)}, but it is {self.text!r}.")


def _argument(text: str) -> float | str:
    """Empty for what is neither a number nor a name."""
    try:
        return float(text)
    except ValueError:
        return text if text.isidentifier() else text[1:-1] if re.fullmatch("`[^`]+`", text) else ""


def parse(field: str, text: str) -> Written:
    if re.search(r"[\d)][\s,;]+[^\s(),;=~]+\s*[=~]\s*\w+\s*\(", text):
        raise InputError(f"{field}: {text!r} holds several priors. Give each parameter its own, separately.")
    match = re.fullmatch(r"\s*(\w+)\s*\((.*?)\)\s*(?:by\s+(\S(?:.*\S)?)\s*)?", text)
    if not match:
        alone = ", and no name before it" * bool(re.match(r"[^(]*[=~]", text))
        raise InputError(
            f"{field}: cannot read {text!r}. Write a law with its arguments, such as 'normal(0, 1)'{alone}."
            f"{comma_advice('' if '(' in text else text)}"
        )
    if (law := match[1].lower()) not in _LAWS:
        raise InputError(f"{field}: there is no law {match[1]!r}. {suggestion(law, _LAWS)}")
    signature, arguments = _LAWS[law].signature, tuple(_argument(each.strip()) for each in match[2].split(","))
    finite = arguments[:2] if law == "truncnormal" else arguments  # either of its bounds may be inf
    readable = "" not in arguments and all(isinstance(each, str) or math.isfinite(each) for each in finite)
    if len(arguments) != signature.count(",") + 1 or not readable:
        advice = comma_advice(text) if text.count(",") > signature.count(",") or ";" in text else ""
        raise InputError(
            f"{field}: {text!r} should be {law}({signature}), with plain finite numbers or the names of other "
            f"parameters.{advice}"
        )
    written = Written(text, law, arguments, match[3] and match[3].strip("`"))
    if not written.names:
        written.checked(field, *arguments)
    elif law == "circular":
        raise InputError(f"{field}: the ends of circular(low, high) must be numbers, but it is {text!r}.")
    return written


def from_text(field: str, text: str) -> Distribution:
    """The distribution that a string with numbers alone names, such as "normal(0, 1)"."""
    written = parse(field, text)
    return written.checked(field, *written.arguments)
