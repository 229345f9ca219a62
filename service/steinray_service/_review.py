"""Reviewing a fit before it is submitted: how its table reads, which parameters it has, and all that is wrong.

Loading a job stops at its first fault. Here each part is tried by itself, so that a form can name them all at once.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from steinray._errors import InputError, field_error, listing
from steinray._expressions.parser import parse, written
from steinray._formula import files
from steinray._formula.fitting import noise_formulas
from steinray._formula.groups import group_column
from steinray._formula.naming import PI, nearest, ranges_of, refuse_misread_noise
from steinray._formula.numerals import Mark
from steinray._formula.table import Columns, Table, from_sheets, key, read_table
from steinray._formula.workbook import sheets_of
from steinray._formula.written_noise import noise_from, number_or_text
from steinray._jobs.formula_spec import FormulaSpec, decoded
from steinray._jobs.wire import MOST_BODY_BYTES, FieldError, JobRequest
from steinray._models.likelihood.noise_spec import NoiseSpec, noise_names
from steinray._models.priors.written import Written
from steinray._models.priors.written import parse as parse_prior
from steinray._settings import Settings, input_error

_TABLE = "model.data_base64"
_SHOWN_ROWS, _SHOWN_COLUMNS, _SHOWN_CHARACTERS = 6, 30, 80
_MOST_PARAMETERS = 200
_NOISE: TypeAdapter[NoiseSpec] = TypeAdapter(NoiseSpec)


class DraftModel(BaseModel):
    """A model of the kind `formula`, any part of which may be missing or wrong. An empty prior counts as none."""

    model_config = ConfigDict(extra="forbid", str_max_length=MOST_BODY_BYTES)  # any limit also refuses lone surrogates

    kind: Literal["formula"] = "formula"
    formula: str = ""
    data_base64: str | None = None
    file: str | None = None
    prior: dict[str, str] = Field({}, max_length=_MOST_PARAMETERS)
    noise: Any = None
    decimal: Mark | None = None
    sheet: str | None = None


class Draft(BaseModel):
    """A job's body, with any settings beside `model`."""

    model_config = ConfigDict(extra="allow")

    model: DraftModel


class Parameter(BaseModel):
    """`otherwise` says what happens if it gets no prior. It is null if it needs one."""

    name: str
    otherwise: str | None = None


class ShownRow(BaseModel):
    number: int
    cells: list[str]
    left_out: bool


class ShownTable(BaseModel):
    """Its first rows. In the `used` columns, a cell is the number that was read."""

    columns: list[str]
    used: list[str]
    rows: list[ShownRow]
    row_count: int
    sheet: str | None
    notes: list[str]


class Review(BaseModel):
    """`parameters` is null until the formula and the table can both be read. Priors of other names are ignored."""

    sheets: list[str] = []
    table: ShownTable | None = None
    parameters: list[Parameter] | None = None
    errors: list[FieldError] = []

    def fault(self, field: str, message: str) -> None:
        self.errors.append(FieldError(field=field, message=message))

    @contextlib.contextmanager
    def trying(self, field: str) -> Iterator[None]:
        """Records a failure, at `field` unless it names its own, and goes on after the block."""
        try:
            yield
        except InputError as error:
            for fault in error.errors or [(field, str(error))]:
                self.fault(*fault)


def _noise_texts(given: Any) -> list[str]:
    try:
        return [] if given is None else noise_names(noise_from(_NOISE.validate_python(given)))
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"]) from None


def _read(model: DraftModel, wanted: Sequence[str], review: Review) -> tuple[Table, str | None]:
    """The table, and its sheet's title. A workbook's sheets go in the review even if none can be chosen."""
    if model.data_base64 is None:
        raise InputError("Choose the file that holds the data.")
    content = decoded(model.data_base64)
    files.require_small(len(content))
    if not files.is_workbook(content):
        return read_table(content, wanted, sheet=model.sheet), None
    sheets = sheets_of(content)
    review.sheets = list(sheets)
    table = from_sheets(sheets, wanted, model.sheet)
    return table, table.sheet_title


def _shown(table: Table, sheet: str | None, read: Columns | None) -> ShownTable:
    used, places = read.values if read else {}, {number: i for i, number in enumerate(read.rows if read else [])}
    first = [i for i, name in enumerate(table.names) if i < _SHOWN_COLUMNS or name in used]

    def cell(number: int, cells: Sequence[files.Cell], i: int) -> str:
        name, raw = table.names[i], cells[i] if i < len(cells) else ""
        if read and name in used and number in places:
            return f"{read.signs.get(name, {}).get(number, '')}{used[name][places[number]]:.12g}"
        return raw[:_SHOWN_CHARACTERS] if isinstance(raw, str) else f"{raw:.12g}"

    rows = [
        ShownRow(
            number=number, cells=[cell(number, cells, i) for i in first], left_out=bool(used and number not in places)
        )
        for number, cells in table.rows[:_SHOWN_ROWS]
    ]
    columns, notes = [table.names[i] for i in first], read.notes if read else []
    return ShownTable(columns=columns, used=list(used), rows=rows, row_count=len(table.rows), sheet=sheet, notes=notes)


def _parameters(names: Sequence[str], left: Sequence[str], table: Table) -> list[Parameter]:
    """Every name that may take a prior. One that is spelt nearly as a column is that column unless it gets one."""
    exact = {name for name in (*left, *names) if name in table.names}
    parameters = []
    for name in dict.fromkeys(name for name in names if name not in exact and name not in left):
        column = next((each for each in table.names if key(each) == key(name) and each not in exact), None)
        otherwise = "the number π" if name in PI else column and f"the column {written(column)}"
        parameters.append(Parameter(name=name, otherwise=otherwise))
    return parameters[:_MOST_PARAMETERS]


def _require_column(name: str, table: Table) -> None:
    if not table.find(name) and name not in PI:
        columns = [column[:_SHOWN_CHARACTERS] for column in table.names if column]
        near = nearest(name, columns)
        advice = f"Did you mean {written(near)}?" if near else f"It has {listing([*map(written, columns)], 12)}."
        raise field_error("model.formula", f"The table has no column {name!r}. {advice}")


def _noise_names(texts: Sequence[str], table: Table, priors: Mapping[str, str], review: Review) -> list[str]:
    """The names in the noise's arguments, up to the first that is at fault."""
    names = []
    with review.trying("model.noise"):
        formulas = noise_formulas(texts, table, priors)
        for name in (name for text in texts for name in formulas.get(text, [text])):
            if not (name in priors or table.find(name)):
                refuse_misread_noise(name)
            names.append(name)
    return names


def _columns(table: Table, left: Sequence[str], others: Sequence[str], decimal: Mark | None) -> Columns | None:
    measured, predictors = ([*filter(None, map(table.find, names))] for names in (left, others))
    columns = list(dict.fromkeys([*measured, *predictors]))
    return table.columns(columns, decimal, set(measured) - set(predictors)) if columns else None


def _name_lacking(needed: Sequence[str], names: Sequence[str], table: Table, review: Review) -> None:
    ranges = ranges_of([name for name in names if name in table.names], table) if needed else ""
    columns = [column[:_SHOWN_CHARACTERS] for column in table.names if column]
    for name in needed:
        near = len(name) > 1 and nearest(name, columns)
        guess = f" If you meant the column {written(near)}, write that in its place." if near else ""
        advice = f"Give one that covers every value it could take.{guess}{ranges}"
        review.fault(f"model.prior.{name}", f"It has no prior. {advice}")


def _law(text: str) -> Written | None:
    return parse_prior("", text) if isinstance(number_or_text(text), str) else None


def _with_parents(parameters: list[Parameter], priors: Mapping[str, str]) -> list[Parameter]:
    """And the parameters that their priors name, and that those name in turn."""
    found = list(parameters)
    for parameter in found:
        with contextlib.suppress(InputError):
            law = _law(priors[parameter.name]) if parameter.name in priors else None
            for name in dict.fromkeys(law.names if law else ()):
                if len(found) < _MOST_PARAMETERS and all(name != each.name for each in found):
                    found.append(Parameter(name=name))
    return found


def _check_priors(priors: Mapping[str, str], table: Table | None, review: Review) -> None:
    for name, text in priors.items():
        try:
            if (law := _law(text)) and law.group and table:
                group_column(law.group, table)
        except InputError as error:
            message = error.errors[0][1] if error.errors else str(error).removeprefix(": ")
            capital = message.startswith(("cannot ", "there "))
            review.fault(f"model.prior.{name}", message[0].upper() + message[1:] if capital else message)


def _check_whole(model: DraftModel, priors: Mapping[str, str]) -> None:
    """For what only shows once the parts are put together."""
    try:
        request = JobRequest.model_validate({"model": model.model_dump() | {"prior": priors}})
    except ValidationError as error:
        raise input_error(error, JobRequest) from None
    assert isinstance(request.model, FormulaSpec)
    request.model.load()


def review_of(draft: Draft) -> Review:
    model, review = draft.model, Review()
    priors = {name: law for name, law in model.prior.items() if law.strip()}
    formula, table, sheet, read, texts = None, None, None, None, list[str]()
    with review.trying("model.formula"):
        formula = parse(model.formula)
    left, right = (formula.response.names, formula.prediction.names) if formula else ([], [])
    with review.trying("model.noise"):
        texts = _noise_texts(model.noise)
    with review.trying(_TABLE):
        table, sheet = _read(model, [name for name in (*left, *right, *texts) if name not in priors], review)

    if table:
        in_noise = _noise_names(texts, table, priors, review)
        for name in left:
            with review.trying(_TABLE):
                _require_column(name, table)
        if formula:
            review.parameters = _parameters([*right, *in_noise], left, table)
            if model.noise is None and "sigma" not in right:
                review.parameters.append(Parameter(name="sigma", otherwise="chosen from the data’s spread"))
            review.parameters = _with_parents(review.parameters, priors)
            offered = {parameter.name for parameter in review.parameters}
            priors = {name: law for name, law in priors.items() if name in offered}
            needed = [each.name for each in review.parameters if not each.otherwise and each.name not in priors]
            _name_lacking(needed, [*left, *right], table, review)
            no_columns = {*priors, *needed, *offered.intersection(PI)}
            with review.trying(_TABLE):
                read = _columns(
                    table, left, [name for name in (*right, *in_noise) if name not in no_columns], model.decimal
                )
        review.table = _shown(table, sheet, read)

    _check_priors(priors, table, review)
    if not review.errors:
        with review.trying("model"):
            _check_whole(model, priors)
    with review.trying("body"):
        Settings.parse(draft.model_extra or {})
    review.errors = list({(fault.field, fault.message): fault for fault in review.errors}.values())
    return review
