"""From a file's bytes to cells: text in the usual encodings, and .xlsx workbooks."""

import codecs
import io
import warnings
import zipfile
from typing import Any, TypeAlias

from steinray._errors import InputError

MOST_BYTES = 16 * 2**20
MOST_UNPACKED_BYTES = 64 * 2**20
MOST_CELLS = 3_000_000

Cell: TypeAlias = str | float
Row: TypeAlias = tuple[int, list[Cell]]  # its number as an editor or a spreadsheet shows it, and its cells

_SAVE_IT = "Save it as CSV or .xlsx."
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"The table is larger than {MOST_BYTES // 2**20} MiB. Keep only the columns that you need.")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 4:  # UTF-16 with no mark: every digit has a zero byte
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def text_of(content: bytes) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"This is an old .xls workbook, or one with a password. {_SAVE_IT}")
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"The file is neither text nor an .xlsx workbook. {_SAVE_IT}")


def _cell(value: Any) -> Cell:
    """Dates and truth values become text, so that they are never taken for numbers."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def sheets_of(content: bytes) -> dict[str, list[Row]]:
    """A cell that holds a formula gives the value that was saved with it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions that it skips
            return _sheets(content)
    except InputError:
        raise
    except Exception:  # a damaged file raises errors of zipfile, zlib, the XML parser or openpyxl, of many kinds
        raise InputError(f"The file is not an .xlsx workbook, or is damaged. {_SAVE_IT}") from None


def _sheets(content: bytes) -> dict[str, list[Row]]:
    import openpyxl  # slow to import

    too_large = InputError("The workbook is too large once unpacked. Save the sheet that you need as CSV.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:  # zipfile never unpacks more than an entry declares
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise too_large
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    sheets, cells = dict[str, list[Row]](), 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too few rows, and the rest would be dropped
        rows = sheets[sheet.title] = []
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += max(len(values), 1)
            if cells > MOST_CELLS:
                raise too_large
            if any(value is not None for value in values):
                rows.append((number, [_cell(value) for value in values]))
    return sheets
