"""The job kind `formula`."""

from typing import Literal

from steinray._specs import Spec


class FormulaSpec(Spec):
    kind: Literal["formula"]
