"""The sheets of an .xlsx workbook: their cells, and what a spreadsheet shows otherwise than it stores."""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from steinray._errors import InputError
from steinray._formula import files
from steinray._formula.files import DELETE_THEM, SAVE_IT, Cell, Row, rows_text

_Place: TypeAlias = tuple[int, int]  # the row's number, and the column's position from 0
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format: signs that are only printed
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it, and save it."


@dataclass
class Sheet:
    hidden: bool
    rows: list[Row] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    percentages: set[_Place] = field(default_factory=set)
    formulas: dict[_Place, Any] = field(default_factory=dict)  # with the saved value, which is None if there is none
    merged: list[Any] = field(default_factory=list)

    def why_empty(self, row: int, column: int) -> str | None:
        """For a cell that a spreadsheet would not show as empty."""
        if self.formulas.get((row, column), "") is None:
            return f"holds a formula that was saved without its value. {_RECALCULATE}"
        for cells in self.merged:
            inside = cells.min_row <= row <= cells.max_row and cells.min_col <= column + 1 <= cells.max_col
            if inside and (row, column + 1) != (cells.min_row, cells.min_col):
                return f"is merged into {cells.coord}, where only the first cell has a value. Unmerge and fill them."
        return None

    def notes(self, used: Sequence[int], places: Mapping[str, int]) -> Iterator[str]:
        """Where the rows `used` of these columns are not what they seem."""
        if hidden := [row for row in used if row in self.hidden_rows]:
            yield f"The fit used {rows_text(hidden)}, which the sheet hides or filters out. {DELETE_THEM}"
        for name, column in places.items():
            if shown := [row for row in used if (row, column) in self.percentages]:
                yield f"The percentages in {rows_text(shown)} of {name!r} were read as fractions: 10% is 0.1."
            saved = [self.formulas[row, column] for row in used if (row, column) in self.formulas]
            if len(saved) > 1 and not any(saved):  # as XlsxWriter saves them
                yield f"Every formula in the column {name!r} was saved with the value 0, which was used. {_RECALCULATE}"


def sheets_of(content: bytes) -> dict[str, Sheet]:
    """A cell that holds a formula gives the value that was saved with it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions that it skips
            return _sheets(content)
    except InputError:
        raise
    except Exception:  # a damaged file raises errors of zipfile, zlib, the XML parser or openpyxl, of many kinds
        raise InputError(f"The file is not an .xlsx workbook, or is damaged. {SAVE_IT}") from None


def _cell(value: Any) -> Cell:
    """Dates and truth values become text, so that they are never taken for numbers."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _read(source: Any, sheet: Sheet) -> Iterator[int]:
    """Fills `sheet`, and yields the room that each row takes.

    It uses openpyxl's parser itself. The read-only view above it drops hidden rows' marks and merged ranges, and pads
    each row up to its last formatted cell. The full view makes an object for every cell of a merged range.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):  # type: ignore[misc]
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None and (cell["value"] is not None or element.get("t") != "str"):
                sheet.formulas[cell["row"], cell["column"] - 1] = cell["value"]
                cell["value"] = "" if cell["value"] is None else cell["value"]
            return cell

    @functools.cache
    def is_percentage(style: int) -> bool:
        try:
            return "%" in _LITERAL.sub("", ReadOnlyCell(source, 1, 1, None, style_id=style).number_format)
        except IndexError:  # some programs write no styles
            return False

    book, last = source.parent, 0
    with source._get_source() as xml:
        parser = Parser(xml, source._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats)
        for number, cells in parser.parse():
            filled = {cell["column"] - 1: cell for cell in cells if cell["value"] is not None}
            width = max(filled, default=-1) + 1
            yield max(number - last - 1, 0) + max(width, 1)
            last = number
            if parser.row_dimensions.pop(str(number), {}).get("hidden") in ("1", "true"):
                sheet.hidden_rows.add(number)
            sheet.percentages.update((number, i) for i, cell in filled.items() if is_percentage(cell["style_id"]))
            if filled:
                sheet.rows.append((number, [_cell(filled[i]["value"]) if i in filled else "" for i in range(width)]))
    sheet.merged = list(parser.merged_cells.mergeCell) if parser.merged_cells else []


def _sheets(content: bytes) -> dict[str, Sheet]:
    import openpyxl  # slow to import

    too_large = InputError("The workbook is too large once unpacked. Save the sheet that you need as CSV.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:  # zipfile never unpacks more than an entry declares
        if sum(entry.file_size for entry in archive.infolist()) > files.MOST_UNPACKED_BYTES:
            raise too_large
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    sheets, cells = dict[str, Sheet](), 0
    for source in book.worksheets:
        sheets[source.title] = Sheet(hidden=source.sheet_state != "visible")
        for room in _read(source, sheets[source.title]):
            if (cells := cells + room) > files.MOST_CELLS:
                raise too_large
    return sheets
