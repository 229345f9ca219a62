"""The job kind `formula`."""

import base64
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, WrapValidator

from steinray._errors import field_error
from steinray._expressions.parser import parse
from steinray._formula.fitting import FormulaModel, blaming, build
from steinray._formula.numerals import Mark
from steinray._formula.table import read_table
from steinray._formula.written_noise import noise_from
from steinray._jobs.specs import Spec
from steinray._models.likelihood.noise_spec import NoiseSpec, Number, noise_names

_MOST_LABEL = 120


def _one_message(given: Any, validate: Any) -> Any:
    """Pydantic would report a failure for each member of the union."""
    try:
        return validate(given)
    except ValidationError:
        raise ValueError("It should be a law such as 'normal(0, 1)', or a finite number") from None


_Prior = Annotated[Number | Annotated[str, Field(max_length=200)], WrapValidator(_one_message)]


def decoded(data_base64: str) -> bytes:
    try:
        return base64.b64decode("".join(data_base64.split()), validate=True)
    except ValueError:
        raise field_error("model.data_base64", "It is not base64.") from None


class FormulaSpec(Spec):
    """A formula, fitted to a table. Give the table in `data` or in `data_base64`."""

    runs_code = False

    kind: Literal["formula"]
    formula: str = Field(examples=["y ~ a * exp(-k * t)"])
    data: str | None = Field(None, description="the table, as text")
    data_base64: str | None = Field(None, description="the table's file, in base64: text in any encoding, or .xlsx")
    file: str | None = Field(None, max_length=255, description="the name of the table's file, which is only shown")
    prior: dict[Annotated[str, Field(max_length=200)], _Prior] = Field({}, max_length=200)
    noise: NoiseSpec | None = Field(None, description="default: normal, with an unknown sd called sigma")
    decimal: Mark | None = Field(None, description="the table's decimal mark (default: detected)")
    sheet: str | None = Field(None, max_length=200, description="of a workbook (default: the one with the columns)")

    def label(self) -> str:
        text = " ".join(self.formula[: 10 * _MOST_LABEL].split())
        return text if len(text) <= _MOST_LABEL else f"{text[: _MOST_LABEL - 1]}…"

    def inputs(self) -> str:
        return ", ".join(filter(None, [self.file, self.sheet and f"sheet {self.sheet}"]))

    def _content(self) -> tuple[str, str | bytes]:
        if self.data is not None and self.data_base64 is None:
            return "model.data", self.data
        if self.data is not None or self.data_base64 is None:
            raise field_error("model.data", "Give the table in exactly one of data and data_base64.")
        return "model.data_base64", decoded(self.data_base64)

    def load(self) -> FormulaModel:
        with blaming("model.formula"):
            formula = parse(self.formula)
        with blaming("model.noise"):
            noise = None if self.noise is None else noise_from(self.noise)
        names = [*formula.response.names, *formula.prediction.names, *([] if noise is None else noise_names(noise))]
        field, content = self._content()
        written = "sigma" if self.noise is None else self.model_dump(include={"noise"}, exclude_none=True)["noise"]
        source = {"formula": self.formula, "noise": written, "file": self.file}
        with blaming(field):
            table = read_table(content, [name for name in names if name not in self.prior], sheet=self.sheet)
            return build(formula, table, self.prior, noise, self.decimal, source)
