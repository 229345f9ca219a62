"""Noise as one line of text, for the command line and the dashboard: `0.3`, `a + b*F`, `student_t(sigma, 4)`."""

import inspect
import math
import re

from steinray._errors import InputError, comma_advice, suggestion
from steinray._expressions.operations import FUNCTIONS
from steinray._models.likelihood.noise_spec import KINDS, NoiseModelSpec, NoiseSpec

_QUOTED = r"""`[^`]+`|"[^"]+"|'[^']+'"""
_ARGUMENT = re.compile(rf"\s*(?:(\w+)\s*=\s*)?((?:{_QUOTED}|[^=`\"'])+|[^=]+)")
_KIND_OF = {kind.replace("_", ""): kind for kind in KINDS}


def number_or_text(text: str) -> float | str:
    try:
        return number if math.isfinite(number := float(text)) else text
    except ValueError:
        return text


def _argument(text: str) -> float | str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else number_or_text(text)


def noise_from(given: NoiseSpec) -> NoiseSpec:
    if not isinstance(given, str):
        return given
    hyphened = re.fullmatch(r"\s*(\w+-\w+)\s*\(.*\)\s*", given)
    if hyphened and (meant := _KIND_OF.get(hyphened[1].lower().replace("-", ""))):
        raise InputError(f"There is no noise model {hyphened[1]!r}. Did you mean {meant!r}?")
    name, inside = call.groups() if (call := re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", given)) else ("", None)
    kind = _KIND_OF.get(name.lower().replace("_", ""))
    if kind and (inside is not None or kind == "poisson"):
        return _model(kind, (inside or "").strip())
    if inside is not None and name.lower() not in FUNCTIONS:
        advice = f"{suggestion(name, KINDS)} If {given!r} is a column, put it in backticks."
        raise InputError(f"There is no noise model {name!r}. {advice}")
    return _argument(given.strip())


def _split(inside: str) -> list[str]:
    """At the commas that are in neither brackets nor quotes."""
    parts, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|.", inside):
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts if parts[-1].strip() else parts[:-1]


def _model(kind: str, inside: str) -> NoiseModelSpec:
    takes = inspect.signature(KINDS[kind])
    parts = _split(inside)
    wrong = InputError(
        f"It should be {kind}({', '.join(takes.parameters)}), with numbers, names or formulas as arguments."
        f"{comma_advice(inside) if len(parts) > len(takes.parameters) else ''}"
    )
    found = [match for part in parts if (match := _ARGUMENT.fullmatch(part))]
    named = {match[1]: _argument(match[2].strip()) for match in found if match[1]}
    placed = [_argument(match[2].strip()) for match in found if not match[1]]
    if len(named) + len(placed) < len(parts):
        raise wrong
    try:
        return NoiseModelSpec.model_validate({"kind": kind, **takes.bind(*placed, **named).arguments})
    except (TypeError, ValueError):
        raise wrong from None
