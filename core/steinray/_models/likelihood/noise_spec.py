"""Noise as JSON, for the kinds of job that hold no Python."""

import inspect
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WrapValidator, model_validator
from pydantic_core import PydanticCustomError

from steinray._errors import suggestion
from steinray._models.likelihood import noise

KINDS: dict[str, type[noise.Noise]] = {
    "normal": noise.Normal,
    "lognormal": noise.LogNormal,
    "student_t": noise.StudentT,
    "laplace": noise.Laplace,
    "poisson": noise.Poisson,
    "negative_binomial": noise.NegativeBinomial,
}

Number: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Name: TypeAlias = Annotated[str, Field(min_length=1, max_length=200)]
_Argument: TypeAlias = Number | list[Number | None] | _Name


def _fault(message: str) -> PydanticCustomError:
    return PydanticCustomError("noise", "{message}", {"message": message})


class NoiseModelSpec(BaseModel):
    """A noise model, with the arguments that its kind takes: numbers, lists, names in the prior, or formulas."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    kind: Literal["normal", "lognormal", "student_t", "laplace", "poisson", "negative_binomial"]
    sd: _Argument | None = None
    proportional: _Argument | None = None
    scale: _Argument | None = None
    df: _Argument | None = None
    dispersion: _Argument | None = None

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude={"kind"}, exclude_none=True)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        takes, given = inspect.signature(KINDS[self.kind]).parameters, self.arguments()
        for name in given.keys() - takes.keys():
            if not takes:
                raise _fault(f"{self.kind} noise takes no arguments, not {name}.")
            raise _fault(f"{self.kind} noise has no argument {name!r}. It takes {' and '.join(takes)}.")
        for name, parameter in takes.items():
            if name not in given and parameter.default is parameter.empty:
                raise _fault(f"{self.kind} noise needs {name}: a number, a list, a name in prior, or a formula.")
        return self


def _with_one_message(given: Any, validate: Any) -> Any:
    """Pydantic would report a failure for each member of the union."""
    if isinstance(given, dict):
        if not isinstance(kind := given.get("kind"), str) or kind not in KINDS:
            raise _fault(f"There is no kind of noise {kind!r:.60}. {suggestion(str(kind)[:60], KINDS)}")
        try:
            return NoiseModelSpec.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            if not first["loc"]:
                raise _fault(first["msg"]) from None
            if first["type"] == "extra_forbidden":
                raise _fault(f"{kind} noise has no argument {first['loc'][0]!r:.60}.") from None
            raise _fault(
                f"{first['loc'][0]} must be a number, a list of numbers, a name in prior or a formula."
            ) from None
    try:
        return validate(given)
    except ValidationError:
        raise _fault(
            "It must be a sd, a list of sds, a covariance, a name in prior, a formula, or an object such as "
            '{"kind": "student_t", "sd": "sigma", "df": 4}.'
        ) from None


NoiseSpec: TypeAlias = Annotated[_Argument | list[list[Number]] | NoiseModelSpec, WrapValidator(_with_one_message)]


def noise_of(spec: NoiseSpec) -> Any:
    """The `noise` argument of an InverseProblem, which checks it against the data and the prior."""
    return KINDS[spec.kind](**spec.arguments()) if isinstance(spec, NoiseModelSpec) else spec


def noise_names(spec: NoiseSpec) -> list[str]:
    """The arguments that are text: names, or formulas."""
    given = spec.arguments().values() if isinstance(spec, NoiseModelSpec) else [spec]
    return list(dict.fromkeys(name for name in given if isinstance(name, str)))
