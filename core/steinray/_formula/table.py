"""A table as people save it: finding its separator and its header, and taking columns of numbers from it."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from steinray._errors import InputError, listing, suggestion
from steinray._formula import files
from steinray._formula.files import Cell, Row
from steinray._formula.numerals import Mark, is_missing, numbers_in, readings, visible
from steinray._types import Array

MOST_ROWS = 100_000
MOST_COLUMNS = 5_000

_TOP_LINES = 200  # the header is among these
_SEPARATORS = "\t;,| "  # a tie goes to the first, so that a lone column may hold decimal commas
_COMMENT = re.compile(r"# +[^\W\d][^\t;,|]*$")  # with no separator in it, so that it cannot be a row
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|summe|gesamt|mittelwert|moyenne):?", re.IGNORECASE)


def key(name: str) -> str:
    """What two spellings of one name share: letter case, spaces and underscores do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", visible(name)).casefold())


def _rows_text(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listing([str(number) for number in numbers])}"


@dataclass(frozen=True)
class Columns:
    """The rows in which every wanted cell holds a number."""

    values: dict[str, Array]
    rows: list[int]
    notes: list[str]


@dataclass(frozen=True)
class Table:
    names: list[str]
    rows: list[Row]
    separator: str | None  # None in a workbook

    @cached_property
    def _keys(self) -> list[tuple[str, str]]:
        return [(column, key(column)) for column in self.names if column]

    def find(self, name: str) -> str | None:
        """The column that `name` means. Its exact spelling comes first."""
        found = [column for column in self.names if column == name]
        wanted = key(name)
        found = found or [column for column, own in self._keys if own == wanted]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns could be {name!r}: {listing([*map(repr, found)])}. Rename one.")
        return found[0] if found else None

    def columns(self, names: Collection[str], decimal: Mark | None) -> Columns:
        notes = self._check_widths()
        places = {name: self.names.index(name) for name in names}
        cells = {name: [(number, row[i]) for number, row in self.rows if i < len(row)] for name, i in places.items()}
        self._refuse_totals(places.values())
        # Semicolons are what spreadsheets write where the decimal mark is a comma, so there a point proves little.
        numbers, doubts = numbers_in(cells, told=decimal, usual=None if self.separator == ";" else "point")
        notes += doubts if self.separator != "," else []
        for name, column in numbers.items():
            if not column:
                raise InputError(f"The column {name!r} holds no number.")
        whole = {number: all(number in column for column in numbers.values()) for number, _ in self.rows}
        kept, lost = [number for number in whole if whole[number]], [number for number in whole if not whole[number]]
        if not kept:
            raise InputError(f"No row has a number in each of the columns {listing([*map(repr, names)])}.")
        if lost:
            gaps = listing([repr(name) for name, column in numbers.items() if len(column) < len(whole)])
            count = f"{len(lost):,} of {len(whole):,} rows {'were' if len(lost) > 1 else 'was'}"
            notes.append(f"{count} left out for an empty cell in {gaps}: {_rows_text(lost)}.")
        return Columns({name: np.array([column[row] for row in kept]) for name, column in numbers.items()}, kept, notes)

    def _check_widths(self) -> list[str]:
        """A cell too many or too few shifts the others into the wrong columns."""
        if self.separator is None:
            return []
        width, named = len(self.names), max(i for i, name in enumerate(self.names, 1) if name)
        for number, row in self.rows:
            if not _is_empty(row[width:]) or (self.separator == " " and len(row) < width):
                advice = {",": " A number with a comma in it needs quotes.", " ": " Write NA for an empty cell."}
                raise InputError(
                    f"Row {number} has {len(row)} cells, but the header has {width}.{advice.get(self.separator, '')}"
                )
        short = [number for number, row in self.rows if len(row) < named]
        return [f"The last cells of {_rows_text(short)} are absent, and were taken to be empty."] if short else []

    def _refuse_totals(self, places: Collection[int]) -> None:
        """A total under the data looks just like one more observation, but for its label."""
        for number, row in self.rows[-5:]:
            if any(i >= len(row) or is_missing(row[i]) for i in places):
                continue
            at = next(
                (i for i, cell in enumerate(row) if i not in places and _TOTAL.fullmatch(str(cell).strip())), None
            )
            if at is not None and sum(other[at : at + 1] == [row[at]] for _, other in self.rows) == 1:
                raise InputError(
                    f"Row {number} is labelled {row[at]!r}, so it seems to sum up the others. "
                    "Delete it or, if it is an observation, change that label."
                )


def _is_empty(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and not visible(cell) for cell in cells)


def _names(cells: Sequence[Cell], separator: str | None) -> list[str]:
    names = [" ".join(visible(cell).split()) if isinstance(cell, str) else f"{cell:g}" for cell in cells]
    if separator == " " and names[0] == "#":  # as numpy.savetxt writes a header
        return names[1:]
    return [names[0].removeprefix("# "), *names[1:]]


def _score(rows: Sequence[Row], at: int, separator: str | None, wanted: set[str]) -> tuple[int, bool, int]:
    """How much `rows[at]` looks like the header: the wanted names in it, and whether numbers lie under it."""
    names = _names(rows[at][1], separator)
    fits = any(
        any(map(readings, row[:50])) and (separator is None or len(row) == len(names))
        for _, row in rows[at + 1 : at + 3]
    )
    words = sum(1 for name in names if name and not readings(name))
    if not words or (separator == " " and not fits):  # a sentence that mentions the columns is not their header
        return 0, False, 0
    return len(wanted & set(map(key, names))), fits, words


def _header(rows: Sequence[Row], separator: str | None, wanted: set[str]) -> tuple[tuple[int, bool, int], int]:
    """The best score, and the first row that has it."""
    top = [(number, row[:MOST_COLUMNS]) for number, row in rows[:_TOP_LINES]]
    scores = [_score(top, at, separator, wanted) for at in range(len(top))]
    # Only the names decide between rows: a later row of data may hold more words than the header.
    at = max(range(len(top)), key=lambda at: (*scores[at][:2], scores[at][2] > 1), default=0)
    return scores[at] if scores else (0, False, 0), at


def _split(lines: Iterable[str], separator: str, *, header: int | None = None) -> Iterator[Row]:
    """The rows that are not empty. Below the line `header`, a quote out of place is an error."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=header is not None)
    number = first = (header or 0) + 1
    try:
        for cells in reader:
            if not _is_empty(cells):
                yield (number, [*cells])
            number = first + reader.line_num
    except csv.Error:
        if header is not None:
            raise InputError(f"Row {number} has a quote that is not closed, or text after a closing quote.") from None


def _table(header: Row, body: Iterable[Row], separator: str | None) -> Table:
    if len(header[1]) > MOST_COLUMNS:
        raise InputError(f"The table has more than {MOST_COLUMNS:,} columns.")
    rows = list(islice(body, MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InputError(f"The table has more than {MOST_ROWS:,} rows.")
    if not rows:
        raise InputError(f"There are no rows under the header, which is row {header[0]}.")
    return Table(_names(header[1], separator), rows, separator)


def _no_header() -> InputError:
    return InputError("The table has no header. It needs a row of names, with rows of numbers under it.")


def _from_text(text: str, wanted: set[str]) -> Table:
    if max(text.count("\n"), text.count("\r")) > 11 * MOST_ROWS:  # room for a sheet that is saved to its last row
        raise InputError(f"The table has more than {MOST_ROWS:,} rows.")
    lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).readlines()
    tops = {separator: list(_split(lines[:_TOP_LINES], separator)) for separator in _SEPARATORS}
    headers = {separator: _header(top, separator, wanted) for separator, top in tops.items()}
    separator = max(headers, key=lambda separator: headers[separator][0])
    score, at = headers[separator]
    if not any(score):
        raise _no_header()
    header = tops[separator][at]
    end = header[0] + sum(str(cell).count("\n") for cell in header[1])  # a quoted name may span lines
    body = ("\n" if _COMMENT.match(line) else line for line in lines[end:])
    return _table(header, _split(body, separator, header=end), separator if len(header[1]) > 1 else "\t")


def _from_workbook(content: bytes, wanted: set[str], sheet: str | None) -> Table:
    sheets = files.sheets_of(content)
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        sheets = {sheet: sheets[sheet]}
    headers = {title: _header(rows, None, wanted) for title, rows in sheets.items()}
    best = max((score[:2] for score, _ in headers.values() if any(score)), default=None)
    titles = [title for title, (score, _) in headers.items() if any(score) and score[:2] == best]
    if not best:
        raise _no_header()
    if len(titles) > 1 and best[0]:
        raise InputError(
            f"The sheets {listing([*map(repr, titles)])} all have these columns. "
            "Name the sheet (on the command line, --sheet)."
        )
    rows, at = sheets[titles[0]], headers[titles[0]][1]
    return _table(rows[at], (row for row in rows[at + 1 :] if not _is_empty(row[1])), None)


def read_table(content: str | bytes, wanted: Iterable[str], *, sheet: str | None = None) -> Table:
    """The names in `wanted` tell the header from a title above it, and the separator from other signs."""
    files.require_small(len(content))
    keys = set(map(key, wanted))
    if isinstance(content, bytes) and files.is_workbook(content):
        return _from_workbook(content, keys, sheet)
    if sheet is not None:
        raise InputError(f"The sheet {sheet!r} was asked for, but the table is text, not a workbook.")
    return _from_text(content if isinstance(content, str) else files.text_of(content), keys)
