"""What the service and its clients say to each other."""

import os
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, computed_field, model_validator

from steinray._diagnostics.findings import Findings, findings_of
from steinray._diagnostics.verdict import Verdict
from steinray._jobs.formula_spec import FormulaSpec
from steinray._jobs.petab_spec import PetabSpec
from steinray._jobs.specs import BuiltinSpec, ImportSpec, PickleSpec, PythonSpec
from steinray._jobs.umbridge_spec import UMBridgeSpec
from steinray._progress import Progress
from steinray._settings import Amount, Count, Settings

ModelSpec: TypeAlias = Annotated[
    BuiltinSpec | PythonSpec | ImportSpec | PickleSpec | UMBridgeSpec | FormulaSpec | PetabSpec,
    Field(discriminator="kind"),
]
JobState: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]
LIVE: tuple[JobState, ...] = ("queued", "running")
MOST_BODY_BYTES = 64 * 2**20


def default_data_dir() -> Path:
    """Where the service keeps its jobs and its token, and so where a local client looks for that token."""
    return Path(os.environ.get("STEINRAY_DATA_DIR") or Path.home() / ".steinray")


class JobRequest(Settings):
    """A model, and the settings to sample it with."""

    model: ModelSpec


class ResumeRequest(BaseModel):
    """Higher limits for the whole job, what it has spent included. Null lifts a budget of calls or of time."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    max_rounds: Annotated[Count, Settings.model_fields["max_rounds"]] = Settings.model_fields["max_rounds"].default
    max_model_calls: Annotated[Count | None, Settings.model_fields["max_model_calls"]] = None
    max_seconds: Annotated[Amount | None, Settings.model_fields["max_seconds"]] = None
    min_ess: Annotated[Amount, Settings.model_fields["min_ess"]] = Settings.model_fields["min_ess"].default


class FieldError(BaseModel):
    field: str
    message: str


class Problem(BaseModel):
    """An error, as in RFC 9457. `code` is stable. An error of the model adds the point and the traceback."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    code: str
    errors: list[FieldError] = []
    parameters: dict[str, Any] | None = None
    traceback: str | None = None


class JobView(BaseModel):
    """A job. `waiting` says why it is not making progress.

    `model` is a short label, `inputs` its arguments or its file, and `name` the setting, or else that label.
    """

    id: str
    state: JobState
    name: str = ""
    model: str
    inputs: str = ""
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    settings: dict[str, Any]
    progress: Progress
    waiting: str | None = None
    verdict: Verdict | None = None
    error: Problem | None = None
    last_event_id: int

    @model_validator(mode="after")
    def _named(self) -> Self:
        self.name = self.name or self.settings.get("name") or self.model
        return self

    @computed_field  # type: ignore[prop-decorator]
    @property
    def findings(self) -> Findings | None:
        return findings_of(self.verdict) if self.verdict else None


class JobPage(BaseModel):
    """Jobs, newest first. Pass `next` as `?cursor=` for the following page."""

    jobs: list[JobView]
    next: str | None


class EventView(Progress):
    """A change of state, a step of progress, or the end. Only the latest ensemble is kept for `particles`."""

    id: int
    type: str
    state: str
    particles: dict[str, Any] | None = None
