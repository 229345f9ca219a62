"""The job kind `umbridge`."""

import re
from typing import Any, Literal

from pydantic import Field

from steinray._errors import InputError, field_error
from steinray._jobs.specs import Spec
from steinray._models.external.umbridge import DEFAULT_TIMEOUT, UMBridge
from steinray._models.inverse import InverseProblem
from steinray._models.likelihood.noise_spec import NoiseSpec, Number, noise_of


class UMBridgeSpec(Spec):
    """A simulator behind a UM-Bridge server. It counts as code, since it makes the workers send requests."""

    kind: Literal["umbridge"]
    url: str = Field(max_length=2000, examples=["http://localhost:4242"])
    name: str = Field(min_length=1, max_length=200, examples=["forward"])
    config: dict[str, Any] | None = None
    data: list[Number | None] = Field(description="The server's outputs, end to end. null marks a missing value.")
    noise: NoiseSpec
    censored: list[Number | None] | None = Field(
        None, description="For each datum: 0 if it is exact, -1 if the truth is at or below it, 1 if at or above."
    )
    prior: dict[str, str | Number | list[Number]] = Field(
        description="A law, or a fixed value, for each input in the server's order, and for what the noise names.",
        examples=[{"k": "lognormal(0, 1)", "dose": 4.02, "sigma": "halfnormal(1)"}],
    )
    step: Number = Field(1e-3, gt=0, le=1)
    timeout: Number | None = Field(DEFAULT_TIMEOUT, gt=0)
    max_concurrent: int | None = Field(None, ge=1, strict=True)
    derivatives: bool = True

    def label(self) -> str:
        return f"umbridge: {self.name}"

    def load(self) -> InverseProblem:
        """Building the model sends nothing. Its target does."""
        try:
            options = self.model_dump(include={"timeout", "max_concurrent", "derivatives"})
            forward = UMBridge(self.url, self.name, self.config, **options)
            return InverseProblem(
                forward, self.data, self.prior, noise_of(self.noise), censored=self.censored, step=self.step
            )
        except InputError as error:
            field = re.match(
                r"url|config|data|noise|censored|", str(error)
            )  # an error begins with the argument at fault
            raise field_error(f"model.{(field and field[0]) or 'prior'}", str(error).removeprefix("noise: ")) from None

    def preview(self) -> None:
        self.load()
