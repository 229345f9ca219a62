"""The columns that priors are `by`, read as labels."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from steinray._errors import InputError, field_error, listing
from steinray._expressions.parser import written
from steinray._formula.files import Cell
from steinray._formula.naming import nearest
from steinray._formula.numerals import is_missing, visible
from steinray._formula.table import Table, key
from steinray._layout import label_text
from steinray._models.priors.written import Written, parse
from steinray._types import Array

_DITTO = frozenset(['"', "''", "”", "〃"])


def written_priors(priors: Mapping[str, float | str]) -> dict[str, Written]:
    return {name: parse(f"prior[{name!r}]", law) for name, law in priors.items() if isinstance(law, str)}


def group_column(name: str, table: Table) -> str:
    if column := table.find(name):
        return column
    columns = [column[:80] for column in table.names if column]
    near = nearest(name, columns)
    advice = f"Did you mean {written(near)}?" if near else f"It has {listing([*map(written, columns)], 12)}."
    raise field_error("model.prior", f"A prior is by {name!r}, but the table has no such column. {advice}")


def _text(cell: Cell) -> str:
    return " ".join(visible(cell).split()) if isinstance(cell, str) else label_text(cell)


def labels_in(column: str, table: Table, rows: Sequence[int]) -> tuple[Array, list[str]]:
    """Those of `rows`, and any notes. They are numbers if all are written as plain ones, so that 2 comes before 10."""
    place, cells = table.names.index(column), dict(table.rows)
    texts = [_text(cells[row][place]) if place < len(cells[row]) else "" for row in rows]
    for row, text in zip(rows, texts, strict=True):
        if is_missing(text) or text in _DITTO:
            raise InputError(f"Row {row}, column {column!r} has no label. Every row needs its group's, written out.")
    distinct = sorted(set(texts))
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", text) for text in distinct):
        numbers = np.array(texts, float)
        if len(set(numbers)) == len(distinct):
            return numbers if (numbers % 1).any() else numbers.astype(int), []
    first = {key(text): text for text in reversed(distinct)}
    alike = [f"{first[key(text)]!r} and {text!r}" for text in distinct if first[key(text)] != text]
    notes = [f"In the column {column!r}, {listing(alike, 3)} were taken to be different groups."] if alike else []
    return np.array(texts, object), notes
