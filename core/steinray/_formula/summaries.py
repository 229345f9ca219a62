"""Rows that sum up other rows, and would be fitted as if they were observations.

No list of labels is complete, so such a row is known by its numbers: one statistic of the rows above, in every column.
An observation can match by chance, as (3, 6) does after (1, 2) and (2, 4). So it is sure only with a second sign.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._formula.files import Row
from steinray._formula.numerals import readings
from steinray._types import Array

_WORDS = r"(grand |sub-?)?totals?|sum|mean|average|median|summe|gesamt|mittelwert|moyenne"
_WHOLE_LABEL = re.compile(rf"({_WORDS}):?", re.IGNORECASE)
_IN_LABEL = re.compile(rf"\b({_WORDS}|avg|sd|sem|st\.?d\.? ?(ev|dev)?|variance|min(imum)?|max(imum)?)\b", re.IGNORECASE)

_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "mean": np.nanmean,
    "sd": partial(np.nanstd, ddof=1),
    "population sd": np.nanstd,
    "standard error": lambda block, axis: np.nanstd(block, axis, ddof=1) / np.sqrt(np.isfinite(block).sum(axis)),
    "variance": partial(np.nanvar, ddof=1),
    "median": np.nanmedian,
    "minimum": np.nanmin,
    "maximum": np.nanmax,
}
_ORDINARY = ("mean", "median", "minimum", "maximum")  # a centre point or a replicate can be one of these
_FOOT = 8  # the last rows, which may be summaries with no other sign: about one for each statistic
_MOST_LOOKS = 100  # at rows above the foot, since each takes a pass over the table
_UNLIKELY = 0.002  # the chance of a match, below which it counts as evidence although nine statistics were tried
_FEWEST = 3  # rows. The sum of two is too often the next term of a plain series
_MANY = 5  # rows, after which a jump to their sum or their spread is no part of a design


@dataclass(frozen=True)
class _Match:
    statistic: str
    block: list[int]
    unlikely: bool
    outside: bool  # the range of the block, by more than that range, in some column


def _form(label: str) -> str:
    """What s1 and s10 share, or 0.5 and -12."""
    return re.sub(r"[-+]?\d[\d.,e+-]*", "0", label)


def _half_digit(value: float) -> float:
    """How far a number may be from the one that it was rounded from."""
    return 10.0 ** min(0, int(Decimal(repr(float(value))).normalize().as_tuple().exponent)) / 2


def _leeway(above: Array, row: Array) -> Array:
    """For each column, the range over which it could fall once the earlier ones are known: that about their line."""
    rows = np.vstack([above[np.isfinite(above).all(1)], row])
    rows /= (size := abs(rows).max(0) + np.finfo(float).tiny)
    designs = (np.c_[np.ones(len(rows)), rows[:, :i]] for i in range(len(row)))
    residuals = [y - x @ np.linalg.lstsq(x[:-1], y[:-1])[0] for x, y in zip(designs, rows.T, strict=True)]
    return np.ptp(residuals, axis=1) * size


def _match(values: Array, at: int, block: list[int]) -> _Match | None:
    seen = np.isfinite(values[at]) & np.isfinite(values[block]).any(0)
    row, above = values[at, seen], values[block][:, seen]
    if len(block) < 2 or not (spread := np.nanmax(above, 0) - np.nanmin(above, 0)).any():
        return None
    # A whole number has lost its trailing zeros, so the column says how many digits it had.
    finest = [min(map(_half_digit, column[np.isfinite(column)][:20])) for column in above.T]
    rounding = np.where(row % 1, [*map(_half_digit, row)], finest) + 1e-9 * abs(row)
    for name, statistic in _STATISTICS.items():
        if (abs(statistic(above, axis=0) - row) <= rounding).all():
            ties = (abs(above - row) <= rounding).mean(0)
            chance = np.minimum(1, np.maximum(ties, 2 * rounding / _leeway(above, row))).prod()
            beyond = np.maximum(row - np.nanmax(above, 0), np.nanmin(above, 0) - row)
            # Where the columns are in exact proportion, a match in one is a match in all, and proves no more.
            several = np.linalg.matrix_rank(np.nan_to_num(above / np.nanmax(abs(above), 0))) > 1
            enough = len(block) >= _FEWEST
            return _Match(name, block, enough and chance < _UNLIKELY, enough and several and (beyond > spread).any())
    return None


class _Search:
    """`values` has the fitted columns, with NaN for an empty cell. The other cells of a row are its label."""

    def __init__(self, rows: Sequence[Row], places: Collection[int], values: Array) -> None:
        filled: Any = np.isfinite(values).any(1)
        rows, self._values = [row for row, kept in zip(rows, filled, strict=True) if kept], values[filled]
        self._whole: Any = np.isfinite(self._values).all(1)
        self._numbers = [number for number, _ in rows]
        self._labels = [
            [text for i, cell in enumerate(row[:20]) if i not in places and (text := str(cell).strip())]
            for _, row in rows
        ]
        self._forms = [_form("|".join(label)) for label in self._labels]
        steps = np.diff(self._numbers, prepend=self._numbers[0])
        self._after_gap = steps > np.median(steps[1:]) if len(rows) > 1 else steps > 0
        self._found: set[int] = set()

    def _label(self, at: int, pattern: Callable[[str], object]) -> str | None:
        return next((text for text in self._labels[at] if pattern(text) and not readings(text)), None)

    def _is_named(self, at: int) -> bool:
        """Its label is a summary's, and is not that of a group of observations, or of a series such as "5 min"."""
        beside = self._labels[max(at - 1, 0) : at] + self._labels[at + 1 : at + 2]
        label = self._label(at, _IN_LABEL.search)
        return label is not None and not any(_form(label) in map(_form, other) for other in beside)

    def _is_at_an_end(self, at: int) -> bool:
        """No observation comes before it, or none after it."""
        return at == 0 or all(map(self._is_named, range(at + 1, len(self._forms))))

    def _is_apart(self, at: int) -> bool:
        """Its label breaks a pattern or an empty row comes before it, and it does not begin a new group."""
        forms, last = self._forms, at + 1 == len(self._forms)
        odd = at >= 2 and forms[at - 2] == forms[at - 1] != forms[at] and (last or forms[at + 1] != forms[at])
        return odd or bool(self._after_gap[at] and (last or self._after_gap[at + 1]))

    def _blocks(self, at: int) -> Iterator[list[int]]:
        """The rows that it may sum up: those of its group, those since the last break, and all the others."""
        above = [i for i in range(at) if i not in self._found]
        if not above:
            yield list(range(1, len(self._forms)))
            return
        start = above[-1]
        while start and start - 1 not in self._found and not self._after_gap[start]:
            start -= 1
        own = above[-1]
        while own > start and self._forms[own - 1] == self._forms[above[-1]]:
            own -= 1
        for first in dict.fromkeys([own, start, 0]):
            yield [i for i in above if i >= first]

    def refuse_labelled(self) -> None:
        """Under the data, the label is enough: the rows that it sums up may have been edited since."""
        for at in np.flatnonzero(self._whole)[-5:]:
            label = self._label(at, _WHOLE_LABEL.fullmatch)
            if label and sum(label in other for other in self._labels) == 1:
                raise InputError(
                    f"Row {self._numbers[at]} is labelled {label!r}, so it seems to sum up the others. "
                    "Delete it or, if it is an observation, change that label."
                )

    def doubts(self) -> list[str]:
        count, doubts = len(self._forms), list[str]()
        marked = [at for at in range(count) if self._is_named(at) or self._is_apart(at) or self._after_gap[at]]
        looks = {at + i for at in marked[:_MOST_LOOKS] for i in (0, 1)} | {*range(max(count - _FOOT, 1), count)}
        for at in sorted(looks - {count}):
            named, apart, follows = self._is_named(at), self._is_apart(at), at - 1 in self._found
            if not (match := next(filter(None, (_match(self._values, at, b) for b in self._blocks(at))), None)):
                continue
            jumps = match.outside and (apart or len(match.block) >= _MANY)
            if not (named or apart or jumps or (match.unlikely and self._ends_data(at, match))):
                continue
            self._found.add(at)
            if not self._whole[at]:
                continue
            first, last = (self._numbers[match.block[i]] for i in (0, -1))
            claim = f"Row {self._numbers[at]} holds the {match.statistic} of rows {first} to {last}"
            # Among the data, Max may be a person and SD a state, and a small count often matches some statistic.
            sure = (named or jumps) and (match.unlikely or match.statistic == "sum" or self._is_at_an_end(at))
            if sure or (match.unlikely and (apart or follows) and match.statistic not in _ORDINARY):
                raise InputError(f"{claim}, so it is not an observation. Delete it, and any other such row.")
            doubts.append(f"{claim}. That may be chance, so it was used. If it is not an observation, delete it.")
        return doubts[:_FOOT]

    def _ends_data(self, at: int, match: _Match) -> bool:
        """It is the last row, or the next one sums up the same rows."""
        if at + 1 == len(self._forms):
            return True
        following = _match(self._values, at + 1, match.block)
        return following is not None and following.statistic != match.statistic


def check_summaries(rows: Sequence[Row], places: Collection[int], values: Array) -> list[str]:
    """Raises for a row that surely sums up others, and gives a warning for each that may."""
    if not places:
        return []
    search = _Search(rows, places, values)
    search.refuse_labelled()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return search.doubts()
