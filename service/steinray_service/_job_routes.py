"""The routes under /v1/jobs."""

import logging
import sqlite3
from codecs import BOM_UTF8
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import quote

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from steinray._errors import DamagedResult
from steinray._jobs.wire import LIVE, EventView, JobPage, JobState, JobView, ResumeRequest
from steinray._results.result import Result, from_bytes
from steinray._results.text import as_csv, as_json, fit_as_json, plain
from steinray_service._admission import admit, requeue
from steinray_service._problems import Refusal, is_disk_full
from steinray_service._service import Service
from steinray_service._stream import stream

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])
_log = logging.getLogger("steinray.service")

_T = TypeVar("_T")
_FORMATS = {
    "json": ("application/json", "json"),
    "csv": ("text/csv", "csv"),
    "netcdf": ("application/x-netcdf", "nc"),
    "html": ("text/html", "html"),
}
_WRITERS = {"json": as_json, "csv": as_csv, "html": Result._as_html}
_REQUEST = {"required": True, "content": {"application/json": {"schema": {"$ref": "#/components/schemas/JobRequest"}}}}
_LIMITS = {"required": False, "content": {"application/json": {"schema": ResumeRequest.model_json_schema()}}}


def _gives(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {} for media_type in media_types}}}


def _even_on_a_full_disk(service: Service, change: Callable[[], _T]) -> _T:
    """Cancelling and deleting are how a user makes room, so they may spend the reserve.

    First they try again without it, since a write that fails empties the store's log.
    """
    for _ in range(2):
        try:
            return change()
        except (OSError, sqlite3.Error) as error:
            if not is_disk_full(error):
                raise
    service.folder.release_reserve()
    return change()


async def _body(request: Request) -> bytes:
    try:
        return await request.body()
    except ClientDisconnect:
        raise Refusal(400, "bad_request", "The body was cut short.") from None


@router.post("", status_code=202, openapi_extra={"requestBody": _REQUEST})
async def submit(
    request: Request,
    response: Response,
    service: Service,
    idempotency_key: Annotated[str | None, Header(min_length=1, max_length=255)] = None,
) -> JobView:
    """Queue a job. It is on disk before the answer. A repeat with the same `Idempotency-Key` gives the same job."""
    await run_in_threadpool(service.folder.require)
    await run_in_threadpool(service.store.require_room, idempotency_key)
    body = await _body(request)
    job = await run_in_threadpool(
        admit, service.store, service.capacity, body, idempotency_key, allow_code=service.allow_code
    )
    service.scheduler.wake()
    prefix = request.headers.get("X-Forwarded-Prefix", "")  # the part of the path that a proxy took off
    response.headers["Location"] = "/".join(["", *filter(None, quote(prefix, "/%").split("/")), "v1", "jobs", job.id])
    return service.scheduler.explained(job)


@router.get("")
def jobs(
    service: Service,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,18}$")] = None,
    state: JobState | None = None,
    verdict: Literal["verified", "unverified", "unchecked"] | None = None,
    q: Annotated[str, Query(max_length=200)] = "",
) -> JobPage:
    """List jobs, newest first. With `q`, those that have each of its words in their id, name, model or inputs."""
    page = service.store.page(limit, None if cursor is None else int(cursor), state, verdict, q)
    return JobPage(jobs=[service.scheduler.explained(job) for job in page.jobs], next=page.next)


@router.get("/{id}")
def job(id: str, service: Service) -> JobView:
    """One job's state, progress and verdict."""
    return service.scheduler.explained(service.store.get(id))


@router.get("/{id}/request", response_class=Response, responses=_gives("application/json"))
def submitted(id: str, service: Service) -> Response:
    """The body that was submitted, with any code and data in it."""
    return Response(service.store.request(id).removeprefix(BOM_UTF8), media_type="application/json")


@router.get("/{id}/events", response_class=StreamingResponse, responses=_gives("text/event-stream"))
def events(
    id: str, service: Service, particles: bool = False, last_event_id: Annotated[int, Header(ge=0, lt=2**53)] = 0
) -> Response:
    """Every event after `Last-Event-ID`, as server-sent events, until the job ends."""
    service.store.get(id)
    body = stream(service.store, service.listeners, id, last_event_id, particles=particles)
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return StreamingResponse(body, media_type="text/event-stream", headers=headers)


@router.get("/{id}/particles")
def particles(id: str, service: Service) -> EventView:
    """The latest ensemble, inside the event that it belongs to."""
    if not (snapshot := service.store.snapshot(id)):
        raise Refusal(409, "no_particles", "The job has no particles yet. They are drawn when the start stage ends.")
    return snapshot.event.model_copy(update={"particles": plain(snapshot.particles)})


def _stored(service: Service, view: JobView) -> tuple[bytes, Result]:
    """A job's result, as its file and as what that holds."""
    if view.state != "succeeded":
        code = "not_ready" if view.state in LIVE else f"job_{view.state}"
        raise Refusal(409, code, f"There is no result: the job's state is {view.state}.")
    try:
        content = service.folder.result(view.id).read_bytes()
    except FileNotFoundError:
        service.folder.require()
        raise Refusal(410, "result_gone", "The result's file has been removed from the data directory.") from None
    try:
        return content, from_bytes(content, "The stored result")
    except DamagedResult as error:
        advice = "Resume the job, which writes it again from its checkpoint, or restore it from a backup."
        raise Refusal(
            500, "result_damaged", f"The file jobs/{view.id}.nc in the data directory is damaged. {advice}"
        ) from error


@router.get("/{id}/result", response_class=Response, responses=_gives(*(kind for kind, _ in _FORMATS.values())))
def result(id: str, service: Service, format: Literal["json", "csv", "netcdf", "html"] = "json") -> Response:
    """The draws of a job that succeeded, or with `html`, its report."""
    content, stored = _stored(service, view := service.store.get(id))
    if format != "netcdf":
        content = _WRITERS[format](stored)
    media_type, suffix = _FORMATS[format]
    headers = {} if format == "json" else {"Content-Disposition": f'attachment; filename="{view.id}.{suffix}"'}
    return Response(content, media_type=media_type, headers=headers)


@router.get("/{id}/fit", response_class=Response, responses=_gives("application/json"))
def fit(id: str, service: Service) -> Response:
    """The data, bands and residuals of a job that succeeded, in panels, and its emulator's bound against its calls."""
    return Response(fit_as_json(_stored(service, service.store.get(id))[1]), media_type="application/json")


@router.post("/{id}/cancel")
def cancel(id: str, service: Service) -> JobView:
    """Stop a job, and keep its checkpoint. A job that has already ended is left as it is."""
    view, changed = _even_on_a_full_disk(service, lambda: service.store.move(id, LIVE, "cancelled"))
    if changed:
        service.scheduler.interrupt(id)
        _log.info("job %s: cancelled", id)
    return view


@router.post("/{id}/resume", openapi_extra={"requestBody": _LIMITS})
async def resume(id: str, request: Request, service: Service) -> JobView:
    """Queue a failed or cancelled job again. With a higher budget or `min_ess`, one that succeeded carries on too."""
    await run_in_threadpool(service.folder.require)
    view = await run_in_threadpool(requeue, service.store, service.folder, id, await _body(request))
    _log.info("job %s: resumed", id)
    service.scheduler.wake()
    return service.scheduler.explained(view)


@router.delete("/{id}", status_code=204)
def delete(id: str, service: Service) -> None:
    """Remove a job that has ended, with its events and its files."""
    service.folder.require()
    _even_on_a_full_disk(service, lambda: service.store.delete(id, service.folder.remove))
    _log.info("job %s: deleted", id)
