"""The settings of a run. `sr.sample`, the client, the JSON body and the command line all use these."""

import re
import secrets
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from steinray._errors import InputError, suggestion

MIN_PARTICLES = 4
MOST_NAME = 200
_MOST_GUESSES = 1000
SERVICE_ONLY = ("workers", "cpus_per_worker", "gpus_per_worker")
RAISABLE = ("max_rounds", "max_model_calls", "max_seconds", "min_ess")  # raising one carries a finished run on
# Between the parts of a run.
MAY_CHANGE = (*RAISABLE, "max_rhat", "call_timeout", "load_timeout", "reuse", "name", *SERVICE_ONLY)
_OF_TRANSPORT = ("method", "kernel", "scheme", "solver", "bandwidth", "max_iterations", "tolerance", "init", "verify")
_OF_SUBSPACE = {"method": "svn", "kernel": "hessian", "scheme": "two_level"}


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("Input should be a number")
    if isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError("Input should be a number with no comma in it, such as 1000 or 2.5")
    return value.item() if isinstance(value, np.generic) else value


def _warm_start(result: Any, count: int | None) -> dict[str, Any]:
    """Draws spread over all of a result's chains. They are nearer the posterior than its particles are."""
    total = len(next(iter(result.draws.values())))
    rows = np.linspace(0, total - 1, count or len(next(iter(result.particles.values())))).astype(int)
    return {name: array[rows[: len(rows) * bool(total)]] for name, array in result.draws.items()}


Count = Annotated[int, BeforeValidator(_number)]
Amount = Annotated[float, BeforeValidator(_number)]


class Settings(BaseModel):
    """How to sample."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str | None = Field(
        None, max_length=MOST_NAME, description="shown with the job (default: its file, function or formula)"
    )
    particles: Count | None = Field(
        None, ge=MIN_PARTICLES, le=10**7, description="particles, and chains (default: max(128, 4d); 64 for a field)"
    )
    seed: Count | None = Field(None, ge=0, lt=2**53, description="random seed (default: drawn, and recorded)")
    method: Literal["svn", "svgd"] = Field("svn", description="the transport method: svn or svgd")
    kernel: Literal["hessian", "isotropic"] = Field("hessian", description="the kernel: hessian or isotropic")
    scheme: Literal["two_level", "paper"] = Field("two_level", description="the scheme: two_level or paper")
    solver: Literal["auto", "block", "block_cg", "subspace", "full", "cg"] = Field(
        "auto", description="the Newton solver: auto, block, block_cg, subspace; with the paper's scheme also full, cg"
    )
    bandwidth: Amount | None = Field(None, gt=0, le=1e12, description="the Hessian kernel's bandwidth (default: d)")
    max_iterations: Count = Field(30, ge=0, le=10**9, description="most transport iterations")
    tolerance: Amount = Field(0.02, ge=0, description="transport stops when it moves less than this, in sds")
    init: Literal["auto", "prior"] | dict[str, list[Any]] = Field("auto", description="where the particles start")
    guess: list[dict[str, Any]] | None = Field(None, description="points to add to the search's starts")
    starts: Count | None = Field(None, ge=1, le=10**4, description="the search's fewest starts (default: adaptive)")
    reuse: str | None = Field(
        None, min_length=1, max_length=4096, description="an earlier run, whose model calls serve this one"
    )
    emulate: Literal["auto"] | bool = Field("auto", description="draw from a checked emulator: auto, true or false")
    verify: bool = Field(True, description="run Markov chains from the particles, and check them")
    min_ess: Amount = Field(1000, ge=1, description="effective sample size that `verified` needs")
    max_rhat: Amount = Field(1.05, gt=1, description="largest R-hat that `verified` allows")
    max_rounds: Count = Field(3000, ge=1, le=10**9, description="budget of rounds")
    max_model_calls: Count | None = Field(None, ge=1, lt=2**53, description="budget of model calls")
    max_seconds: Amount | None = Field(None, gt=0, description="budget of running time")
    call_timeout: Amount | None = Field(None, gt=0, le=1e7, description="seconds for one model call; needs Ray")
    load_timeout: Amount | None = Field(3600, gt=0, le=1e7, description="seconds for the model to load; needs Ray")
    workers: Count | None = Field(None, ge=1, le=10**5, description="actors (default: the job's share of the CPUs)")
    cpus_per_worker: Amount = Field(1, ge=0.01, le=10**4, description="CPUs that each actor reserves")
    gpus_per_worker: Amount = Field(0, ge=0, le=10**4, description="GPUs that each actor reserves")

    @field_validator("name")
    @classmethod
    def _one_line(cls, value: str | None) -> str | None:
        return " ".join((value or "").split()) or None

    @field_validator("solver")
    @classmethod
    def _suits_scheme(cls, value: str, info: ValidationInfo) -> str:
        if value in ("full", "cg") and info.data.get("scheme") == "two_level":
            raise ValueError("Without scheme='paper', it should be 'auto', 'block', 'block_cg' or 'subspace'")
        for name, default in _OF_SUBSPACE.items() if value == "subspace" else ():
            if info.data.get(name, default) != default:
                raise ValueError(f"'subspace' needs {name}={default!r}, so this should be another solver")
        return value

    @field_validator("bandwidth")
    @classmethod
    def _suits_kernel(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value is not None and info.data.get("kernel") == "isotropic":
            raise ValueError("The isotropic kernel sets its own bandwidth, so this should be left out")
        return value

    @field_validator("emulate", mode="before")
    @classmethod
    def _auto_or_boolean(cls, value: Any) -> Any:
        try:
            return value if isinstance(value, str) and value == "auto" else TypeAdapter(bool).validate_python(value)
        except ValidationError:
            raise ValueError("Input should be 'auto', true or false") from None

    @field_validator("init", mode="before")
    @classmethod
    def _plain_particles(cls, value: Any, info: ValidationInfo) -> Any:
        """Particles as nested lists, with None for what is not finite, so that they travel as JSON."""
        if isinstance(value, str) and value in ("auto", "prior"):
            return value
        if hasattr(value, "draws") and hasattr(value, "particles"):
            value = _warm_start(value, info.data.get("particles"))
        if isinstance(value, list | np.ndarray):
            value = {"x": value}
        if not isinstance(value, Mapping) or not value:
            raise ValueError("Input should be 'auto', 'prior', a result, or laid out as result.particles")
        try:
            arrays = {name: np.asarray(column, dtype=float) for name, column in value.items()}
        except (TypeError, ValueError, OverflowError):
            raise ValueError("Each parameter's particles should be a rectangular array of numbers") from None
        counts = {len(array) if array.ndim else 0 for array in arrays.values()}
        if len(counts) > 1 or min(counts) < MIN_PARTICLES:
            raise ValueError(f"Every parameter needs the same number of particles, at least {MIN_PARTICLES}")
        return {name: np.where(np.isfinite(a), a.astype(object), np.array(None)).tolist() for name, a in arrays.items()}

    @field_validator("init")
    @classmethod
    def _matches_particles(cls, value: Any, info: ValidationInfo) -> Any:
        wanted = info.data.get("particles")
        if isinstance(value, dict) and wanted not in (None, given := len(next(iter(value.values())))):
            raise ValueError(f"It holds {given} particles, but particles={wanted}. Leave `particles` out")
        return value

    @field_validator("guess", mode="before")
    @classmethod
    def _plain_points(cls, value: Any) -> Any:
        """Points as a list of dicts of nested lists, so that they travel as JSON."""
        if value is None:
            return None
        several = isinstance(value, list | tuple) and all(hasattr(each, "items") for each in value)
        points = value if several else [value if hasattr(value, "items") else {"x": value}]
        try:
            arrays = [{name: np.asarray(each, float) for name, each in point.items()} for point in points]
        except (TypeError, ValueError, OverflowError):
            raise ValueError("Input should be a dict of numbers by parameter, or a list of such dicts") from None
        if not all(array.size and np.isfinite(array).all() for point in arrays for array in point.values()):
            raise ValueError("Every value should be a finite number")
        if len(arrays) > _MOST_GUESSES:
            raise ValueError(f"Input should hold at most {_MOST_GUESSES:,} points")
        return [{name: array.tolist() for name, array in point.items()} for point in arrays]

    @field_validator("guess", "starts")
    @classmethod
    def _has_a_search(cls, value: Any, info: ValidationInfo) -> Any:
        if value and info.data.get("init", "auto") != "auto":
            raise ValueError("With `init` there is no search, so this should be left out")
        return value

    @field_validator("cpus_per_worker", "gpus_per_worker")
    @classmethod
    def _reservable(cls, value: float) -> float:
        if (value > 1 and value != int(value)) or 0 < value < 0.01:
            raise ValueError("Input should be a whole number, or a fraction from 0.01 to 1")
        return value

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(dict(given))
        except ValidationError as error:
            raise input_error(error, cls) from None

    @property
    def asks_for_transport(self) -> bool:
        """Some setting says how to transport the particles, or makes them the result."""
        return any(getattr(self, name) != Settings.model_fields[name].default for name in _OF_TRANSPORT)

    @property
    def allows_subspace(self) -> bool:
        """No setting asks for what only a dense solver has."""
        usual = all(getattr(self, name) == default for name, default in _OF_SUBSPACE.items())
        return usual and self.solver in ("auto", "subspace") and not self.reuse and self.emulate is not True

    def seeded(self) -> Self:
        return self if self.seed is not None else self.model_copy(update={"seed": secrets.randbits(53)})

    def record(self) -> dict[str, Any]:
        """The settings as results and job listings show them: given particles are too large to repeat."""
        shown = self.model_dump(include=set(Settings.model_fields) - {"init"})
        return shown | {"init": self.init if isinstance(self.init, str) else "given"}


def input_error(error: ValidationError, schema: type[BaseModel]) -> InputError:
    """Pydantic's report, as one sentence for each field."""
    faults = []
    for fault in error.errors()[:20]:
        path = [str(part)[:80] for part in fault["loc"]]
        if path[:1] == ["model"] and len(path) > 1:
            del path[1]  # the tag of the union
        message = fault["msg"].removeprefix("Value error, ") + "."
        if fault["type"] == "extra_forbidden":
            message = (
                "Unknown field." if len(path) > 1 else f"Unknown setting. {suggestion(path[0], schema.model_fields)}"
            )
            if path == ["store"]:
                message = "A service always stores its jobs, so leave this out."
        elif isinstance(fault["input"], str | int | float) and len(shown := repr(fault["input"])) < 60:
            message = f"{message[:-1]}, not {shown}."
        faults.append((".".join(path) or "body", message))
    return InputError(" ".join(f"{field}: {message}" for field, message in faults), errors=faults)
