"""A table's file: its limits, its kind, its text, and the rows that it is read into."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import charset_normalizer

from steinray._errors import InputError, listing

MOST_BYTES = 16 * 2**20
MOST_UNPACKED_BYTES = 64 * 2**20
MOST_CELLS = 3_000_000

Cell: TypeAlias = str | float
Row: TypeAlias = tuple[int, list[Cell]]  # its number as an editor or a spreadsheet shows it, and its cells

SAVE_IT = "Save it as CSV or .xlsx."
DELETE_THEM = "To leave a row out, delete it."
# In order of preference. A table has too few words for the library's own ranking, which takes some UTF-8 for cp1252.
_NARROW, _WIDE = ["utf_8", "cp1252", "latin_1"], ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]


def rows_text(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listing([str(number) for number in numbers])}"


def require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"The table is larger than {MOST_BYTES // 2**20} MiB. Keep only the columns that you need.")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _preference(match: charset_normalizer.CharsetMatch) -> tuple[bool, int]:
    """A table has several lines, which UTF-16 in the wrong byte order has not."""
    return len(str(match).splitlines()) < 2, min(map([*_NARROW, *_WIDE].index, match.could_be_from_charset))


def text_of(content: bytes) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"This is an old .xls workbook, or one with a password. {SAVE_IT}")
    # What a file declares is ignored: a line such as "# charset=cp1252" stays when an editor saves it as UTF-8.
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=_WIDE if 0 in content else _NARROW, threshold=math.inf, preemptive_behaviour=False
    )
    texts = [match for match in matches if "\0" not in str(match)]
    if not texts:
        raise InputError(f"The file is neither text nor an .xlsx workbook. {SAVE_IT}")
    return str(min(texts, key=_preference))
