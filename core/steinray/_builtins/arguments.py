"""Checks on the arguments of built-in models. They are bounded, since any client of a service may send them."""

from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._models.calls import numbers
from steinray._types import Array


def whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r:.40}.")
    return int(value)


def finite(name: str, value: Any, dimensions: tuple[int, ...], wanted: str) -> Array:
    try:
        array = numbers(name, value)
    except OverflowError:
        array = np.array(np.inf)
    if array.ndim not in dimensions or not array.size or not (abs(array) < 1e100).all():
        raise InputError(f"{name} must be {wanted}, all finite.")
    return array


def positive(name: str, value: Any) -> float:
    number = float(finite(name, value, (0,), "one number"))
    if number <= 1e-100:
        raise InputError(f"{name} must be positive, not {value!r:.40}.")
    return number
