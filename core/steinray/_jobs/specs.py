"""The ways to describe a model in a job. A new kind is one class, and one name in the wire's `ModelSpec`."""

import base64
import inspect
import reprlib
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from steinray import examples
from steinray._errors import InputError, field_error, suggestion
from steinray._jobs import pickling
from steinray._jobs.renames import EARLIER_RELEASES
from steinray._models import loading
from steinray._models.base import Model
from steinray._version import __version__

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
BUILTINS = {name: getattr(examples, name) for name in examples.__all__}
_MOST_INPUTS = 200


def _written(args: Mapping[str, Any]) -> str:
    text = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in args.items())
    return text if len(text) <= _MOST_INPUTS else f"{text[: _MOST_INPUTS - 1]}…"


class Spec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    runs_code: ClassVar[bool] = True

    def label(self) -> str:
        """A few words for a list of jobs."""
        raise NotImplementedError

    def inputs(self) -> str:
        """A few more, which tell jobs with one label apart."""
        return ""

    def load(self) -> Model:
        """On a worker."""
        raise NotImplementedError

    def preview(self) -> Model | None:
        """On the coordinator, so it runs no user code. It raises InputError for what is known to be wrong."""
        return None if self.runs_code else self.load()


class BuiltinSpec(Spec):
    """One of the models that GET /v1/models lists."""

    runs_code = False

    kind: Literal["builtin"]
    name: str = Field(max_length=200, examples=["double_banana"])
    args: dict[str, Any] = {}

    def label(self) -> str:
        return self.name

    def inputs(self) -> str:
        return _written(self.args)

    def load(self) -> Model:
        if self.name not in BUILTINS:
            raise field_error(
                "model.name", f"There is no built-in model {self.name!r}. {suggestion(self.name, BUILTINS)}"
            )
        build = BUILTINS[self.name]
        try:
            inspect.signature(build).bind(**self.args)
            model: Model = build(**self.args)
        except (TypeError, InputError) as error:
            raise field_error("model.args", f"{self.name}: {str(error)[:300]}") from None
        return model


class PythonSpec(Spec):
    """Source code, whose `entry` is a model, or a function of `args` that returns one."""

    kind: Literal["python"]
    source: str
    entry: str = Field("model", max_length=200)
    args: dict[str, Any] = {}

    def label(self) -> str:
        return f"python: {self.entry}"

    def inputs(self) -> str:
        return _written(self.args)

    def load(self) -> Model:
        return loading.from_source(self.source.removeprefix("\ufeff"), self.entry, self.args)


class ImportSpec(Spec):
    """A model, or a function of `args` that returns one, in a package that is installed on the workers."""

    kind: Literal["import"]
    entry: str = Field(pattern=r"^\w+(\.\w+)*:\w+$", max_length=300, examples=["package.module:name"])
    args: dict[str, Any] = {}

    def label(self) -> str:
        return self.entry

    def inputs(self) -> str:
        return _written(self.args)

    def load(self) -> Model:
        return loading.from_import(self.entry, self.args)


class PickleSpec(Spec):
    """A model object, as the Python client sends it."""

    kind: Literal["pickle"]
    data: str = Field(description="cloudpickle, in base64")
    python: str = Field(max_length=40)
    steinray: str = Field(max_length=40)

    @classmethod
    def of(cls, model: Any) -> "PickleSpec":
        data = base64.b64encode(pickling.dumps(model)).decode()
        return cls(kind="pickle", data=data, python=PYTHON, steinray=__version__)

    def label(self) -> str:
        return "Python object"

    def preview(self) -> None:
        python = ".".join(self.python.split(".")[:2])
        for name, theirs, ours, readable in (
            ("python", python, PYTHON, python == PYTHON),
            ("steinray", self.steinray, __version__, self.steinray in (*EARLIER_RELEASES, __version__)),
        ):
            if not readable:
                raise field_error(
                    f"model.{name}",
                    f"The model was pickled under {name} {theirs}, but the service runs {ours}. "
                    "Use the same version, or send the model as source, with the kind 'python'.",
                )
        try:
            base64.b64decode(self.data, validate=True)
        except ValueError:
            raise field_error("model.data", "It is not base64.") from None

    def load(self) -> Model:
        with loading.blaming_user(f"Unpickling the model (from Python {self.python}, steinray {self.steinray})"):
            entry = pickling.loads(base64.b64decode(self.data))
        return loading.built(entry, {})
