"""A table as people save it: finding its separator and its header, and taking columns of numbers from it."""

import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from steinray._errors import InputError, field_error, listing, suggestion
from steinray._formula import delimited, files
from steinray._formula.delimited import is_empty
from steinray._formula.files import Cell, Row, rows_text
from steinray._formula.limits import limit_notes, split_limits
from steinray._formula.numerals import Mark, numbers_in, readings, visible
from steinray._formula.summaries import check_summaries
from steinray._formula.workbook import Sheet, sheets_of
from steinray._types import Array

MOST_ROWS = 100_000
MOST_COLUMNS = 5_000

_TOP_LINES = 200  # the header is among these
_COMMENT_SIGNS = ("#", "//", "%")
_MOST_CAUSES = 100  # empty cells of a column whose cause is looked for, since a sheet may have very many merged ranges


def key(name: str) -> str:
    """What two spellings of one name share: letter case, spaces and underscores do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", visible(name)).casefold())


@dataclass(frozen=True)
class Columns:
    """The rows in which every wanted cell holds a number."""

    values: dict[str, Array]
    rows: list[int]
    notes: list[str]
    signs: dict[str, dict[int, str]]  # of the cells that hold a limit, such as <0.15: by column, and then by row


@dataclass(frozen=True)
class Table:
    names: list[str]
    rows: list[Row]
    separator: str | None  # None in a workbook
    sheet: Sheet | None = None
    origin: str = ""  # sentences that say which sheet this is, where there are several
    commented_out: Sequence[int] = ()
    sheet_title: str | None = None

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

    def columns(self, names: Collection[str], decimal: Mark | None, censorable: Collection[str] = ()) -> Columns:
        notes = self._check_widths()
        places = {name: self.names.index(name) for name in names}
        cells = {name: [(number, row[i]) for number, row in self.rows if i < len(row)] for name, i in places.items()}
        signs = dict[str, dict[int, str]]()
        for name in filter(censorable.__contains__, names):
            cells[name], signs[name] = split_limits(cells[name])
        # Semicolons are what spreadsheets write where the decimal mark is a comma, so there a point proves little.
        numbers, doubts = numbers_in(cells, told=decimal, usual=None if self.separator == ";" else "point")
        notes += doubts if self.separator != "," else []
        for name, column in numbers.items():
            if not column:
                raise InputError(
                    next(self._causes({name: places[name]}, numbers), f"The column {name!r} holds no number.")
                )
        whole = {number: all(number in column for column in numbers.values()) for number, _ in self.rows}
        kept, lost = [number for number in whole if whole[number]], [number for number in whole if not whole[number]]
        if not kept:
            lacking = f"No row has a number in each of the columns {listing([*map(repr, names)])}."
            raise InputError(" ".join([lacking, *self._causes(places, numbers)]))
        if lost:
            gaps = listing([repr(name) for name, column in numbers.items() if len(column) < len(whole)])
            count = f"{len(lost):,} of {len(whole):,} rows {'were' if len(lost) > 1 else 'was'}"
            causes = list(self._causes(places, numbers))
            why = "a cell with no value" if causes else "an empty cell"
            notes.append(" ".join([f"{count} left out for {why} in {gaps}: {rows_text(lost)}.", *causes]))
        values = np.array([[column.get(number, np.nan) for column in numbers.values()] for number in whole])
        notes += check_summaries(self.rows, places.values(), values)
        notes += self.sheet.notes(kept, places) if self.sheet else ()
        notes += self._comment_notes(set(kept))
        signs = {name: used for name, own in signs.items() if (used := {row: own[row] for row in kept if row in own})}
        read = {name: np.array([column[row] for row in kept]) for name, column in numbers.items()}
        return Columns(read, kept, notes + limit_notes(signs, len(kept)), signs)

    def _causes(self, places: Mapping[str, int], numbers: Mapping[str, Collection[int]]) -> Iterator[str]:
        """For each column, its first cell that has no value and yet does not look empty."""
        for name, place in places.items():
            for row in islice((row for row, _ in self.rows if row not in numbers[name]), _MOST_CAUSES):
                if why := self.sheet and self.sheet.why_empty(row, place):
                    yield f"Row {row}, column {name!r} {why}"
                    break

    def _comment_notes(self, used: Collection[int]) -> Iterator[str]:
        marked = [number for number, row in self.rows if number in used and str(row[0]).startswith(_COMMENT_SIGNS)]
        if 0 < len(marked) < len(used):  # where all are, the sign is part of their names
            yield f"The fit used {rows_text(marked)}, in spite of a comment sign. {files.DELETE_THEM}"
        if self.commented_out:
            yield f"The fit did not use {rows_text(self.commented_out)}, which a # marks as a comment."

    def _check_widths(self) -> list[str]:
        """A cell too many or too few shifts the others into the wrong columns."""
        if self.separator is None:
            return []
        width, named = len(self.names), max(i for i, name in enumerate(self.names, 1) if name)
        for number, row in self.rows:
            if not is_empty(row[width:]) or (self.separator == " " and len(row) < width):
                advice = " A number with a comma in it needs quotes." * (self.separator == ",")
                advice += " Write NA for an empty cell." if len(row) < width else " Every column needs a name."
                raise InputError(f"Row {number} has {len(row)} cells, but the header has {width}.{advice}")
        short = [number for number, row in self.rows if len(row) < named]
        return [f"The last cells of {rows_text(short)} are absent, and were taken to be empty."] if short else []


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
    lines = delimited.with_row_names_headed(lines, _TOP_LINES)
    tops = {separator: list(delimited.top_rows(lines[:_TOP_LINES], separator)) for separator in delimited.SEPARATORS}
    headers = {separator: _header(top, separator, wanted) for separator, top in tops.items()}
    separator = max(headers, key=lambda separator: headers[separator][0])
    score, at = headers[separator]
    if not any(score):
        raise _no_header()
    header = tops[separator][at]
    end = header[0] + sum(str(cell).count("\n") for cell in header[1])  # a quoted name may span lines
    names = _names(header[1], separator)
    body = delimited.Body(lines, end, separator, len(names), [i for i, name in enumerate(names) if key(name) in wanted])
    table = _table(header, body, separator if len(header[1]) > 1 else "\t")
    return replace(table, commented_out=body.commented_out())


def from_sheets(sheets: Mapping[str, Sheet], names: Iterable[str], asked: str | None) -> Table:
    """The table of the sheet that is `asked` for, or else of the one that has these columns."""
    wanted = set(map(key, names))
    if asked is not None and asked not in sheets:
        raise InputError(f"The workbook has no sheet {asked!r}. {suggestion(asked, sheets)}")
    hidden = [title for title, sheet in sheets.items() if sheet.hidden and asked is None]
    unread = f" A hidden sheet is read only if you name it: {listing([*map(repr, hidden)])}." if hidden else ""
    offered = [title for title in sheets if title not in hidden] if asked is None else [asked]
    headers = {title: _header(sheets[title].rows, None, wanted) for title in offered}
    best = max((score[:2] for score, _ in headers.values() if any(score)), default=None)
    titles = [title for title, (score, _) in headers.items() if any(score) and score[:2] == best]
    if not best:
        raise InputError(f"{_no_header()}{unread}")
    if len(titles) > 1 and best[0]:
        raise field_error(
            "model.sheet", f"The sheets {listing([*map(repr, titles)])} all have these columns. Name one."
        )
    sheet, at = sheets[titles[0]], headers[titles[0]][1]
    unsaved = {number for (number, _), value in sheet.formulas.items() if value is None}
    table = _table(
        sheet.rows[at], (row for row in sheet.rows[at + 1 :] if row[0] in unsaved or not is_empty(row[1])), None
    )
    origin = f"The sheet {titles[0]!r} was read, of the workbook's {len(sheets)}.{unread}" if len(sheets) > 1 else ""
    return replace(table, sheet=sheet, origin=origin, sheet_title=titles[0])


def read_table(content: str | bytes, wanted: Iterable[str], *, sheet: str | None = None) -> Table:
    """The names in `wanted` tell the header from a title above it, and the separator from other signs."""
    files.require_small(len(content))
    if isinstance(content, bytes) and files.is_workbook(content):
        return from_sheets(sheets_of(content), wanted, sheet)
    if sheet is not None:
        raise InputError(f"The sheet {sheet!r} was asked for, but the table is text, not a workbook.")
    return _from_text(content if isinstance(content, str) else files.text_of(content), set(map(key, wanted)))
