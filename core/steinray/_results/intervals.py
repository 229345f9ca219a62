"""The quantiles of a summary."""

from numbers import Real

from steinray._errors import InputError


def quantiles_of(interval: float) -> dict[str, float]:
    """By the name of its column: the lower end of the central interval, the median, and the upper end."""
    if not isinstance(interval, Real) or not 0 < interval < 1:
        raise InputError(f"interval must lie between 0 and 1, such as 0.95, not {interval!r:.60}.")
    percents = (round(50 + side * 50 * float(interval), 10) for side in (-1, 0, 1))
    return {f"q{percent:.12g}": percent / 100 for percent in percents}
