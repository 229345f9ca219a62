"""Tables as people save them."""

import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steinray import InputError
from steinray._formula import files, table
from steinray._formula.table import read_table

CLEAN = "time,µg per l\n0.5,1250.75\n1.125,-2.5\n10,0.003\n"
EXPECTED = [[0.5, 1.125, 10], [1250.75, -2.5, 0.003]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["time", "µg per l"], *map(list, zip(*EXPECTED, strict=True))]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def repacked(content, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
    return file.getvalue()


def read(content, names=("x", "y"), decimal=None, sheet=None):
    found = read_table(content, names, sheet=sheet)
    columns = found.columns([found.find(name) for name in names], decimal)
    return [values.tolist() for values in columns.values.values()], columns.notes


SAVED = {
    "clean": CLEAN,
    "semicolons with decimal commas": EUROPEAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": EUROPEAN.replace(";", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned by spaces": '# time  "µg per l"\n  0.5   1250.75\n1.125\t-2.5 \n   10   3e-3\n',
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": CLEAN.replace("1250.75", '"1,250.75"'),
    "European thousands": EUROPEAN.replace("1250", "1.250"),
    "thousands by spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "a typeset minus": CLEAN.replace("-", "−"),
    "a mark in text": "\ufeff" + CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip(),
    "a title": 'Run 3: "time" against µg per l, by hand\nDate;2024\ntime\n\n' + CLEAN,
    "a padded title": "Run 3;\n;\n" + EUROPEAN,
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n , \n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,"),
    "other spellings": CLEAN.replace("time,µg per l", " TIME ,μG_per\xa0 L\u200b"),
    "a name on two lines": CLEAN.replace("µg per l", '"µg\nper l"'),
    "other columns": 'id,µg per l,note,time\nA,1250.75,"one, two\nthree",0.5\nB,-2.5,,1.125\nC,0.003,5" tall,10\n',
    "Fortran's exponents": "time,µg per l\n5.0D-01,1.25075d3\n1.125D+00,-25D-1\n10,.3d-2\n",
    "R's write.table": '"time" "µg per l"\n"1" 0.5 1250.75\n"2" 1.125 -2.5\n"7" 10 0.003\n',
    "R's write.table with tabs": '"time"\t"µg per l"\n"a"\t0.5\t1250.75\n"b"\t1.125\t-2.5\n"c"\t10\t0.003\n',
    "ditto marks": 'id,time,µg per l\nsteel,0.5,1250.75\n",1.125,-2.5\n",10,0.003\n',
    "ditto marks in pairs": 'a;b;time;µg per l;c\nsteel;hot;0.5;1250.75;1\n";";1.125;-2.5;2\n";cold;10;0.003;3\n',
    "ditto marks at the end": 'time,µg per l,id\n0.5,1250.75,steel\n1.125,-2.5, "\n10,0.003, "\n',
    "ditto marks between spaces": 'id time "µg per l"\nsteel 0.5 1250.75\n" 1.125 -2.5\n" 10 0.003\n',
    "quotes that are no ditto marks": 'a,time,µg per l,b\n"a\n",0.5,1250.75,"\nb"\n",",1.125,-2.5,c\n"",10,0.003,d\n',
    "names that begin with #": "id,time,µg per l\n#1,0.5,1250.75\n#2,1.125,-2.5\n#3,10,0.003\n",
    "xlsx": workbook(data=ROWS),
    "xlsx with a title": workbook(notes=[["by hand"]], data=[["Run 3"], [], *([None, *row] for row in ROWS)]),
    "xlsx with text": workbook(data=[line.split(";") for line in EUROPEAN.splitlines()]),
    "xlsx that understates its size": repacked(workbook(data=ROWS), lambda xml: xml.replace(b"A1:B4", b"A1:B2")),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_numbers(form):
    assert read(SAVED[form], ["time", "µg per l"]) == (EXPECTED, [])


@settings(max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Größe, x and y\n"]),
)
def test_numbers_survive_any_mix_of_forms(rows, signs, end, encoding, title):
    rows = [(0.5, 0.25), *rows]
    lines = ["X", "Y"], *([repr(value).replace(".", signs[1]) for value in row] for row in rows)
    content = (title + end.join(map(signs[0].join, lines))).encode(encoding)
    assert read(content) == (list(map(list, zip(*rows, strict=True))), [])


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("x,y\n1,1.234\n2,2.345", None, [1.234, 2.345]),
        ("x;y\n1,5;1,234\n2;2,345", None, [1.234, 2.345]),
        ("x;y\n1;1.234\n2;2.345,5", None, [1234, 2345.5]),
        ('x,y\n1,"1,234"\n2,"1,234,567"', None, [1234, 1234567]),
        ("x;y\n1;1,234\n2;950", "point", [1234, 950]),
        ("x;y\n1;1,234\n2;950", "comma", [1.234, 950]),
    ],
)
def test_the_table_or_the_user_settles_three_digits_after_a_mark(content, decimal, expected):
    assert read(content, decimal=decimal)[0][1] == expected


def test_an_assumed_decimal_point_is_mentioned_unless_commas_separate():
    assert read("x,y\n1,950\n2,1.234") == ([[1, 2], [950, 1.234]], [])
    values, [note] = read("x\ty\n1\t950\n2\t1.234")
    assert values[1] == [950, 1.234]
    assert note.startswith("Row 3, column 'y': '1.234' was read with a decimal point")


def test_a_lone_column_may_have_decimal_commas():
    assert read("y\n1,5\n2,25\n", ["y"]) == ([[1.5, 2.25]], [])


def test_rows_with_an_empty_cell_are_counted():
    values, notes = read("Title\nx,y,other\n1,2,\n2,,a\n\n,5,b\n4,NA,c\n5,6,d\n")
    assert values == [[1, 5], [2, 6]]
    assert notes == ["3 of 5 rows were left out for an empty cell in 'x', 'y': rows 4, 6, 7."]


def test_commented_rows_are_named_as_used_or_not():
    values, [note] = read("id,x,y\na,1,2\n#b,2,399\n// c,3,599\nd,4,8\n")
    assert (len(values[0]), note[:23]) == (4, "The fit used rows 3, 4,")
    values, [note] = read("id x y\na 1 2\n# b 2 399\n# a remark here\nd 4 8\n")
    assert (len(values[0]), note[:26]) == (2, "The fit did not use row 3,")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.text("é°µ²€–‰ßØ·½", min_size=1, max_size=4).map("a".join), min_size=1, max_size=3),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([1, 300]),
)
def test_text_survives_each_encoding_wherever_its_accents_are(names, encoding, rows):
    for text in (",".join(names) + "\n1.5" * rows, "x" + "\n1.5" * rows + " ".join(names)):
        assert files.text_of(text.encode(encoding)) == text


@pytest.mark.parametrize("declaration", ["# coding: latin-1", "charset=cp1252"])
def test_a_declared_encoding_does_not_overrule_the_bytes(declaration):
    text = f"{declaration}\nx,µg\n1,2\n"
    assert files.text_of(text.encode()) == text


def test_a_short_row_is_mentioned():
    assert read("x,y,z\n1,2,3\n4,5\n")[1] == ["The last cells of row 3 are absent, and were taken to be empty."]


def test_an_exact_name_comes_before_another_case():
    assert read("T,t\n1,2\n", ["t", "T"])[0] == [[2], [1]]


def test_a_sheet_is_chosen_by_name():
    assert read(workbook(a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, 4]]), sheet="b")[0] == [[3], [4]]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('x,y\n1,2.5\n2,"1,234"', "Row 3, column 'y': '1,234' is ambiguous: it may be 1.234 or 1234"),
        ("x;y\n1;2,5\n2;1.234", "Row 3, column 'y': '1.234' is ambiguous"),
        ("x;y\n1;950\n2;1.234", "Row 3, column 'y': '1.234' is ambiguous"),
        ("x\ty\n1\t1,234", "Row 2, column 'y': '1,234' is ambiguous"),
        ("x;y\n1;2,5\n2;3.5\n3;4,5", "Row 3, column 'y': '3.5' needs a decimal point, but row 2"),
        ("Title\n\nx,y\n1,2\n\n2,n.d.", "Row 6, column 'y': 'n.d.' is not a number"),
        ("x,y\ns,mg\n1,2", "Row 2, column 'x': 's' is not a number"),
        ("x,y\nlow,high\nlow,high\nlow,high\n1,2", "Row 2, column 'x': 'low' is not a number"),
        ('x,y,note\n1,2,"a\nb"\n2,?,c', "Row 4, column 'y'"),
        *[
            (f"x;y\n1;2\n2;{cell}", "Row 3, column 'y'")
            for cell in ["<0.5", "5%", "inf", "1e999", "1_0", "1 2", "1,2,3", "1d12", '"']
        ],
        ("x,y\n1,5,2,5", "Row 2 has 4 cells, but the header has 2. A number with a comma in it needs quotes."),
        ("x z y\n1 2 3\n4 6", "Row 3 has 2 cells, but the header has 3"),
        ('x,y,note\n1,2,"open\n3,4,b\n', "Row 2 has a quote that is not closed"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6", "Row 4 is labelled 'Total'"),
        ('x,y,size\n1,2,"5\n3,4,6"\n', "Row 2 opens a quote that runs on over row 3"),
        ("x;y\n1;2;3\n2;4;5", "Row 2 has 3 cells, but the header has 2. Every column needs a name."),
        ("x,y,y\n1,2,3", "2 columns could be 'y'"),
        ("x,y\n1,\n2,", "The column 'y' holds no number"),
        ("x,y\n1,\n,2", "No row has a number in each"),
        ("x,y\n", "no rows under the header"),
        ("1,2\n3,4", "no header"),
        (b"", "no header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither text nor an .xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
        (workbook(a=[["x", "y"], [1, 2]])[:-40], "damaged"),
        (workbook(a=[[], ["x", "y"], [1, datetime.date(2024, 5, 1)]]), "Row 3, column 'y': '2024-05-01"),
        (workbook(a=[["x", "y"], [1, True]]), "Row 2, column 'y': 'True' is not a number"),
        (workbook(a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, 4]]), "The sheets 'a', 'b' all have these columns"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "file",
)
def test_what_cannot_be_read_says_where(content, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        read(content)


def test_sizes_are_bounded(monkeypatch):
    small = workbook(a=[["x", "y"], [1, 2]])
    padded = repacked(small, lambda xml: xml + b" " * files.MOST_UNPACKED_BYTES)
    sparse = repacked(small, lambda xml: xml.replace(b'<row r="2"', b'<row r="2000000000"'))
    monkeypatch.setattr(files, "MOST_CELLS", 1000)
    for content in (padded, sparse):
        with pytest.raises(InputError, match="too large once unpacked"):
            read(content)
    with pytest.raises(InputError, match="more than 5,000 columns"):
        read("x,y" + ",z" * table.MOST_COLUMNS + "\n1,2")
    with pytest.raises(InputError, match="larger than 16 MiB"):
        read(b"1" * (files.MOST_BYTES + 1))
    with pytest.raises(InputError, match="more than 100,000 rows"):
        read("x,y\n" + "1,2\n" * (table.MOST_ROWS + 1))


@settings(max_examples=200)
@given(st.binary(max_size=40) | st.text('xy12.,;\t\n\r "#-e', max_size=40).map("x,y\n{}".format))
def test_any_file_gives_a_table_or_a_refusal(content):
    try:
        found = read_table(content, "xy")
        columns = found.columns([name for name in map(found.find, "xy") if name], None)
    except InputError:
        return
    assert all(len(values) == len(columns.rows) for values in columns.values.values())
