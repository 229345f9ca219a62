"""A forward model that lives elsewhere, and must be asked what it takes and offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from steinray._errors import InputError
from steinray._models.functions import Arguments
from steinray._models.outputs import Outputs


@dataclass(frozen=True)
class Connected:
    forward: Callable[[Any], Any]
    jacobian: Callable[[Any], Any] | None = None
    operator: Callable[[Any], Any] | None = None  # the Jacobian as a LinearOperator, where there is an adjoint


class External(ABC):
    """It takes one point at a time."""

    @abstractmethod
    def __call__(self, p: Any) -> Any: ...

    @abstractmethod
    def _connect(self, arguments: Arguments, outputs: Outputs | None) -> Connected:
        """Called where the model runs, never where it is only written. `outputs` is None when any size will do."""

    def _version(self) -> Any:
        """Something that changes whenever the model does, or None if only calling it can tell."""
        return None


def require_single(function: Any, vectorized: bool) -> None:
    if vectorized and isinstance(function, External):
        raise InputError(f"{type(function).__name__} takes one point at a time, so leave vectorized out.")
