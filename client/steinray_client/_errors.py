"""The client's errors."""

from typing import Any

from steinray._errors import ClusterError, InputError, ModelError, SteinrayError
from steinray._jobs.wire import Problem


class ServiceError(SteinrayError):
    """The service refused a request, or could not be reached; then `status` is None. `problem` is its answer."""

    def __init__(self, message: str, *, status: int | None = None, problem: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.problem = problem or {}


class JobCancelled(SteinrayError):
    """The job was cancelled, so it has no result."""


class WaitTimeout(SteinrayError, TimeoutError):
    """The wait ended. The job goes on."""


def job_failure(problem: Problem) -> SteinrayError:
    """The error that `steinray.sample` would have raised."""
    if problem.code == "model_error":
        return ModelError(problem.detail, parameters=problem.parameters, traceback=problem.traceback)
    if problem.code in ("invalid_input", "unknown_checkpoint"):
        return InputError(problem.detail, errors=[(fault.field, fault.message) for fault in problem.errors])
    if problem.code == "cluster_error":
        return ClusterError(problem.detail)
    return ServiceError(problem.detail, status=problem.status, problem=problem.model_dump())
