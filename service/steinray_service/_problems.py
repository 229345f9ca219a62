"""Every error as an RFC 9457 problem body."""

import errno
import logging
import sqlite3
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from steinray._errors import ClusterError, InputError, ModelError
from steinray._jobs.wire import FieldError, Problem
from steinray._method.checkpoint import UnknownCheckpoint

MEDIA_TYPE = "application/problem+json"
_log = logging.getLogger("steinray.service")


def problem(status: int, code: str, detail: str, errors: Sequence[tuple[str, str]] = ()) -> Problem:
    faults = [FieldError(field=field, message=_text(message)) for field, message in errors]
    return Problem(title=HTTPStatus(status).phrase, status=status, detail=_text(detail), code=code, errors=faults)


def _text(text: str) -> str:
    """A user's exception may hold lone surrogates, which JSON cannot."""
    return text.encode(errors="backslashreplace").decode()


class Refusal(Exception):
    """Ends a request with a problem body."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        *,
        errors: Sequence[tuple[str, str]] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.problem, self.headers = problem(status, code, detail, errors), headers


class DamagedStore(sqlite3.DatabaseError):
    """The job store's bytes are not those that were written."""

    def __init__(self, path: Path, symptom: object) -> None:
        super().__init__(
            f"The job store {path} is damaged ({symptom}). Stop the service, and restore the data directory from a "
            "backup. Or move that directory aside and begin a new one: sr.load still reads each result in its jobs/."
        )


def is_disk_full(error: BaseException) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        return error.sqlite_errorcode in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def problem_of(error: BaseException) -> Problem:
    """For a request that failed, or a job."""
    if isinstance(error, Refusal):
        return error.problem
    if isinstance(error, ModelError):
        extra = {"parameters": error.parameters, "traceback": error.traceback and _text(error.traceback)}
        return problem(422, "model_error", error.message).model_copy(update=extra)
    if isinstance(error, UnknownCheckpoint):
        return problem(422, "unknown_checkpoint", str(error))
    if isinstance(error, DamagedStore):
        return problem(500, "store_damaged", str(error))
    if isinstance(error, InputError):
        return problem(422, "invalid_input", str(error), error.errors)
    if isinstance(error, ClusterError):
        return problem(503, "cluster_error", str(error))
    if is_disk_full(error):
        advice = "Free some space, or delete old jobs. Then submit again, or resume a job that failed."
        return problem(507, "disk_full", f"The service's disk is full. {advice}")
    if isinstance(error, RequestValidationError):
        faults = [(str(fault["loc"][-1]), f"{fault['msg']}.") for fault in error.errors()]
        return problem(422, "invalid_input", " ".join(map(": ".join, faults)), faults)
    if isinstance(error, HTTPException):
        return problem(error.status_code, HTTPStatus(error.status_code).name.lower(), f"{error.detail}.")
    return problem(500, "internal_error", f"steinray failed with {type(error).__name__}. The service's log has more.")


def response(error: BaseException) -> Response:
    body = problem_of(error)
    return Response(body.model_dump_json(exclude_none=True), body.status, getattr(error, "headers", None), MEDIA_TYPE)


def install(app: FastAPI) -> None:
    async def handle(_: Request, error: Exception) -> Response:
        if (found := problem_of(error)).code == "internal_error":
            _log.error("a request failed", exc_info=error)
        elif found.status == 500:
            _log.error("%s", found.detail)
        return response(error)

    kinds = Refusal, InputError, ModelError, ClusterError, OSError, sqlite3.Error, RequestValidationError, HTTPException
    for kind in (*kinds, Exception):
        app.add_exception_handler(kind, handle)
