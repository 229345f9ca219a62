"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from steinray._errors import InputError
from steinray._formula.files import Cell

Mark: TypeAlias = Literal["point", "comma"]

_SIGNS: dict[Mark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}  # decimal, and thousands
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{decimal}]?[0-9])(?:[0-9]*|[1-9][0-9]{{0,2}}([{thousands} '])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{decimal}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for mark, (decimal, thousands) in _SIGNS.items()
}
_TYPESET = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_FORTRAN = re.compile(r"[dD](?=[+-])|(?<=[.,])([0-9]*)[dD]")  # an exponent, as in 1D+00 and 1.5d0, but not in 1d12
_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null"])
_SAY_WHICH = "Name the decimal mark, point or comma (on the command line, --decimal)."


def visible(text: str) -> str:
    """Without the spaces around it, and without the characters of no width that come with pasted text."""
    if not text.isascii():
        text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return text.strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and visible(cell).lower() in _MISSING


def readings(cell: Cell) -> dict[Mark, float]:
    """The cell's value under each decimal mark with which it is a finite number."""
    if isinstance(cell, float):
        return dict.fromkeys(_SIGNS, cell) if math.isfinite(cell) else {}
    text, found = visible(cell).translate(_TYPESET), {}
    if "d" in text.lower():
        text = _FORTRAN.sub(r"\1e", text)
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            if match[1] and "e" in text.lower():  # nobody groups the thousands of 1.234e5
                continue
            value = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
            if math.isfinite(value):
                found[mark] = value
    return found


@dataclass(frozen=True, slots=True)
class _Numeral:
    row: int
    column: str
    cell: Cell
    values: dict[Mark, float]

    def __str__(self) -> str:
        return f"Row {self.row}, column {self.column!r}: {str(self.cell).strip()[:60]!r}"

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self} {complaint}")

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1

    def holds(self, sign: str) -> bool:
        return isinstance(self.cell, str) and sign in self.cell


def _proofs(numerals: Sequence[_Numeral]) -> dict[Mark, list[_Numeral]]:
    """For each mark, the cells that can be read with that mark alone."""
    proofs: dict[Mark, list[_Numeral]] = {}
    for numeral in numerals:
        if len(numeral.values) == 1:
            proofs.setdefault(next(iter(numeral.values)), []).append(numeral)
    return proofs


def _check(numerals: Sequence[_Numeral], told: Mark | None) -> None:
    for numeral in numerals:
        if not numeral.values:
            limit = str(numeral.cell).strip().startswith(tuple("<>≤≥"))
            hint = " Only the measured column may hold a limit, written as in <0.15." if limit else ""
            raise numeral.error(f"is not a number. Correct it, or empty the cell to leave the row out.{hint}")
        if told and told not in numeral.values:
            raise numeral.error(f"is not a number with a decimal {told}, the mark that you named.")
    if len(proofs := _proofs(numerals)) > 1:
        (mark, odd), (usual, others) = sorted(proofs.items(), key=lambda item: len(item[1]))
        raise odd[0].error(f"needs a decimal {mark}, but row {others[0].row} needs a decimal {usual}. Use one mark.")


def _mark(numerals: Sequence[_Numeral], table: dict[Mark, list[_Numeral]], usual: Mark | None) -> Mark:
    """The decimal mark of one column. Its own cells decide, or else the table's, or else the file's kind."""
    proofs = _proofs(numerals) or table
    mark = next(iter(proofs)) if len(proofs) == 1 else None if proofs else usual
    thousands = _SIGNS[mark][1] if mark else ""
    # One 1,234 among decimal points may be a slip. It counts as thousands only beside a cell like 1,234.5.
    grouped = mark is not None and any(proof.holds(thousands) for proof in proofs.get(mark, []))
    for numeral in numerals:
        if numeral.is_ambiguous and (mark is None or (numeral.holds(thousands) and not grouped)):
            low, high = sorted(numeral.values.values(), key=abs)
            raise numeral.error(f"is ambiguous: it may be {low:g} or {high:g}. {_SAY_WHICH}")
    return mark or "point"


def numbers_in(
    columns: Mapping[str, Sequence[tuple[int, Cell]]], *, told: Mark | None, usual: Mark | None
) -> tuple[dict[str, dict[int, float]], list[str]]:
    """For each column, the number in each row that has one.

    `usual` is the mark to assume where no cell shows it. If that changed a number, a sentence that says so follows.
    """
    numerals = {
        name: [_Numeral(row, name, cell, readings(cell)) for row, cell in cells if not is_missing(cell)]
        for name, cells in columns.items()
    }
    for column in numerals.values():
        _check(column, told)
    table = _proofs([numeral for column in numerals.values() for numeral in column])
    marks = {name: told or _mark(column, table, usual) for name, column in numerals.items()}
    assumed = [] if told or table else [n for column in numerals.values() for n in column if n.is_ambiguous]
    doubts = [f"{n} was read with a decimal {usual}, but may mean thousands. {_SAY_WHICH}" for n in assumed[:1]]
    return {name: {n.row: n.values[marks[name]] for n in column} for name, column in numerals.items()}, doubts
