"""From lines of text to rows of cells, where quotes and comments are not always what CSV takes them for."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from steinray._errors import InputError
from steinray._formula.files import Cell, Row
from steinray._formula.numerals import readings, visible

SEPARATORS = "\t;,| "  # a tie goes to the first, so that a lone column may hold decimal commas
_COMMENT = re.compile(r"# +[^\W\d][^\t;,|]*$")  # with no separator in it, so that it cannot be a row
_ALL_QUOTED = re.compile(rf'"[^"]*"(?:([{SEPARATORS}])"[^"]*")*\s*')


def is_empty(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and not visible(cell) for cell in cells)


def _tidy(line: str, separator: str) -> str:
    return line.replace("\t", " ").strip() + "\n" if separator == " " else line


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([_tidy(line, separator)], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def top_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are not empty, read leniently, since titles are among them."""
    reader = csv.reader((_tidy(line, separator) for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if not is_empty(cells):
                yield (number, [*cells])
            number = 1 + reader.line_num
    except csv.Error:
        return


def with_row_names_headed(lines: list[str], top: int) -> list[str]:
    """R's write.table begins each row with its name in quotes, and leaves that column out of the header."""
    at, header = next(((i, m) for i, line in enumerate(lines[:top]) if (m := _ALL_QUOTED.fullmatch(line))), (0, None))
    body = [line for line in lines[at + 1 :] if line.strip()] if header else []
    for separator in (header[1] or SEPARATORS) if header and body else "":
        width = len(_cells(lines[at], separator)) + 1
        if all(
            line[0] == '"' and line.count('"') < 2 * width and len(_cells(line, separator)) == width for line in body
        ):
            return [*lines[:at], f'""{separator}{lines[at]}', *lines[at + 1 :]]
    return lines


class Body:
    """The rows under a header of `width` cells, which ends at line `after`. `places` are the wanted columns."""

    def __init__(self, lines: list[str], after: int, separator: str, width: int, places: Collection[int]) -> None:
        self._lines, self._after, self._separator, self._width, self._places = lines, after, separator, width, places
        edge = f"[^{re.escape(separator)}\n]"
        self._ditto = re.compile(rf'(?<!{edge}) *" *(?!{edge})' if separator != " " else r'(?<!\S)"(?!\S)')
        self._number = after + 1  # of the line that begins the next row

    def _alone(self, line: str) -> list[str]:
        """The cells of one line, if each quote that is a cell by itself is a ditto mark."""
        return _cells(self._ditto.sub('""""', line), self._separator)

    def _is_data(self, cells: Sequence[str]) -> bool:
        return bool(self._places) and all(i < len(cells) and readings(cells[i]) for i in self._places)

    def _has_dittos(self, at: int) -> bool:
        """Read as quotes, they would spoil a row that is whole without them, or join it to the next."""
        if (
            '"' not in (line := self._lines[at])
            or not self._ditto.search(line)
            or len(self._alone(line)) != self._width
        ):
            return False
        if line.count('"') % 2 == 0:
            return len(_cells(line, self._separator)) != self._width
        following = next((each for each in self._lines[at + 1 : at + 4] if each.strip()), None)
        return following is None or len(self._alone(following)) == self._width

    def _source(self) -> Iterator[str]:
        for at in range(self._after, len(self._lines)):
            line = self._lines[at]
            if at + 1 == self._number:  # not within a quoted cell
                line = "\n" if _COMMENT.match(line) else self._ditto.sub('""""', line) if self._has_dittos(at) else line
            yield _tidy(line, self._separator)

    def __iter__(self) -> Iterator[Row]:
        reader = csv.reader(self._source(), delimiter=self._separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                end = self._after + reader.line_num
                if end > self._number:
                    self._refuse_swallowed(end)
                if not is_empty(cells):
                    yield (self._number, [*cells])
                self._number = end + 1
        except csv.Error:
            raise InputError(
                f"Row {self._number} has a quote that is not closed, or text after a closing quote."
            ) from None

    def _refuse_swallowed(self, end: int) -> None:
        numbers = range(self._number, end + 1)
        rows = [n for n in numbers if self._is_data(_cells(self._lines[n - 1].replace('"', "'"), self._separator))]
        if len(rows) > 1:
            raise InputError(
                f"Row {self._number} opens a quote that runs on over row {rows[1]}, which looks like a row of data. "
                "Remove the stray quotes."
            )

    def commented_out(self) -> list[int]:
        """The comments that would be rows without their #."""
        below = enumerate(self._lines[self._after :], self._after + 1)
        return [n for n, line in below if _COMMENT.match(line) and self._is_data(self._alone(line.lstrip("# ")))]
