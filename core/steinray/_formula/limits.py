"""Cells such as `<0.15` and `>100`, which give only a limit of what was measured."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from steinray._errors import InputError
from steinray._expressions.expression import Expression
from steinray._formula.files import Cell, rows_text
from steinray._formula.numerals import readings, visible
from steinray._types import Array

_SIDES = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}
_LIMIT = re.compile(r"([<>]=?|[≤≥])(.+)")


def split_limits(cells: Sequence[tuple[int, Cell]]) -> tuple[list[tuple[int, Cell]], dict[int, str]]:
    """A column's cells with each limit as a bare number, and by row, the signs that were taken off."""
    found = {row: _LIMIT.fullmatch(visible(cell)) for row, cell in cells if isinstance(cell, str)}
    limits = {row: match for row, match in found.items() if match and readings(match[2])}
    bare = [(row, limits[row][2] if row in limits else cell) for row, cell in cells]
    return bare, {row: match[1] for row, match in limits.items()}


def limit_notes(signs: Mapping[str, Mapping[int, str]], total: int) -> list[str]:
    notes = []
    for column, by_row in signs.items():
        for side, word in ((-1, "below"), (1, "above")):
            if rows := [row for row, sign in by_row.items() if _SIDES[sign] == side]:
                notes.append(
                    f"{len(rows):,} of {total:,} values of {column!r} {'were' if len(rows) > 1 else 'was'} read as "
                    f"censored, and known only to lie {word} a limit: {rows_text(rows)}."
                )
    return notes


def censored_response(
    response: Expression, known: Mapping[str, Array], signs: Mapping[str, Mapping[int, str]], rows: list[int]
) -> tuple[Array, Array]:
    """For each row, the side on which the formula's left side is censored, and whether the limit itself is excluded.

    `signs` are by the names in the formula. A left side that falls with its column, as 1 / y does, turns them round.
    """
    sides, strict = np.zeros(len(rows)), np.zeros(len(rows), bool)
    for name, by_row in signs.items():
        own = np.array([_SIDES[by_row[row]] if row in by_row else 0 for row in rows])
        slope = np.sign(np.broadcast_to(response.evaluate(known, [name])[1][name], len(rows)))
        if (abs(slope[own != 0]) != 1).any() or {-1, 1} <= set(slope):
            raise InputError(
                f"Row {min(by_row)}: {name!r} is censored, so the left side of the formula must only rise with it, "
                "or only fall."
            )
        for at in np.flatnonzero(own * sides):
            raise InputError(f"Row {rows[at]} has two censored cells. The left side of the formula may hold one.")
        sides += np.where(own != 0, own * slope, 0)
        strict |= [by_row.get(row) in ("<", ">") for row in rows]
    return sides, strict
