"""What a spreadsheet shows otherwise than it stores."""

import base64
import io

import openpyxl
import pytest

from formula.test_table import read, repacked, workbook
from steinray import InputError
from steinray._jobs.formula_spec import FormulaSpec

ROWS = [["x", "y"], [1, 2.5], [2, 3.5], [4, 9]]


def edited(edit, **sheets):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(**sheets or {"data": ROWS}))), io.BytesIO()
    edit(book.worksheets[-1])
    book.save(file)
    return file.getvalue()


def notes_of_fit(content, sheet=None):
    data, prior = base64.b64encode(content).decode(), {"a": "normal(0, 9)"}
    return (
        FormulaSpec(kind="formula", formula="y ~ a * x", data_base64=data, prior=prior, noise=1, sheet=sheet)
        .load()
        .notes
    )


def test_a_hidden_row_is_used_and_named():
    values, [note] = read(edited(lambda sheet: sheet.row_dimensions.group(3, 3, hidden=True)))
    assert values[0] == [1, 2, 4]
    assert note.startswith("The fit used row 3, which the sheet hides")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    def hide(sheet):
        sheet.sheet_state = state

    content = edited(hide, new=[["x", "y (%)"], [1, 2]], old=ROWS)
    with pytest.raises(InputError, match=r"no column 'y'.*The sheet 'new' was read.*only if you name it: 'old'"):
        notes_of_fit(content)
    assert notes_of_fit(content, "old") == ["The sheet 'old' was read, of the workbook's 2."]
    assert notes_of_fit(edited(hide, new=ROWS, old=ROWS))[0].startswith("The sheet 'new' was read")
    assert notes_of_fit(workbook(only=ROWS)) == []


@pytest.mark.parametrize(("style", "warned"), [("0%", True), ("0.00%", True), ('0" %"', False), ("0\\%", False)])
def test_a_percentage_is_mentioned_where_it_scales_the_number(style, warned):
    values, notes = read(edited(lambda sheet: setattr(sheet["B2"], "number_format", style)))
    assert values[1][0] == 2.5
    assert notes == ["The percentages in row 2 of 'y' were read as fractions: 10% is 0.1."] * warned


def test_a_formula_with_no_saved_value_is_the_cause():
    content = workbook(data=[["x", "y"], [1, "=A2*2"], [2, "=A3*2"]])
    with pytest.raises(InputError, match="Row 2, column 'y' holds a formula that was saved without its value"):
        read(content)
    assert "Row 5, column 'x' holds a formula" in read(workbook(data=[*ROWS, ["=1", "=2"]]))[1][0]

    def saved(value):
        return repacked(content, lambda xml: xml.replace(b"<v />", value).replace(b"<v></v>", value))

    assert read(saved(b"<v>7</v>")) == ([[1, 2], [7, 7]], [])
    assert "saved with the value 0" in read(saved(b"<v>0</v>"))[1][0]


def test_a_merged_cell_is_the_cause():
    values, [note] = read(edited(lambda sheet: sheet.merge_cells("A2:A3")))
    assert values[0] == [1, 4]
    assert "Row 3, column 'x' is merged into A2:A3" in note


def test_formatting_far_to_the_right_takes_no_room():
    def paint(sheet):
        for row in range(1, 300):
            sheet.cell(row, 16384).number_format = "0.0"

    assert read(edited(paint)) == ([[1, 2, 4], [2.5, 3.5, 9]], [])
