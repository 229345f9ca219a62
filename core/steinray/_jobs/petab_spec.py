"""The job kind `petab`."""

import base64
from typing import Literal

from pydantic import Field

from steinray._errors import field_error
from steinray._formula.fitting import blaming
from steinray._jobs.specs import Spec
from steinray._models.inverse import InverseProblem
from steinray._models.petab.entry import from_bundle
from steinray._models.petab.files import Bundle, from_zip

_FIELD = "model.data_base64"


class PetabSpec(Spec):
    """A PEtab problem. It counts as code, since its model is compiled, and PEtab's library evaluates its formulas."""

    kind: Literal["petab"]
    data_base64: str = Field(description="a zip archive of the problem's files, in base64")
    problem: str | None = Field(None, max_length=200, description="its YAML file's name (default: the only one)")

    @classmethod
    def of(cls, bundle: Bundle) -> "PetabSpec":
        return cls(kind="petab", data_base64=base64.b64encode(bundle.zipped()).decode(), problem=bundle.name)

    def label(self) -> str:
        return f"petab: {self.problem}" if self.problem else "petab"

    def _bundle(self) -> Bundle:
        try:
            content = base64.b64decode("".join(self.data_base64.split()), validate=True)
        except ValueError:
            raise field_error(_FIELD, "It is not base64.") from None
        with blaming(_FIELD):
            return from_zip(content, self.problem)

    def load(self) -> InverseProblem:
        with blaming(_FIELD):
            return from_bundle(self._bundle())

    def preview(self) -> None:
        self._bundle()
