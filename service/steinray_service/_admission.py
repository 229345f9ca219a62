"""Deciding whether a request becomes a job, or puts one back in the queue."""

import hashlib
import json
import logging
import math
from collections import Counter
from typing import Any

from pydantic import ValidationError

from steinray._errors import ClusterError, DamagedResult, field_error
from steinray._jobs.wire import LIVE, JobRequest, JobState, JobView, ResumeRequest
from steinray._method.plan import choose_particles, choose_plan, takes_subspace
from steinray._results.result import from_bytes
from steinray._settings import input_error
from steinray_service._capacity import Capacity
from steinray_service._folder import Folder
from steinray_service._problems import Refusal
from steinray_service._store import Store, Submission
from steinray_workers._nodes import live_nodes

_log = logging.getLogger("steinray.service")


def parse(body: bytes) -> JobRequest:
    try:
        return JobRequest.model_validate_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        raise input_error(error, JobRequest) from None


def _refuse_repeated_keys(body: bytes) -> None:
    """In a body that is known to be JSON. It is no part of `parse`, which must still read what was once accepted."""

    def look(pairs: list[tuple[str, Any]]) -> None:
        for key, count in Counter(key for key, _ in pairs).most_common(1):
            if count > 1:
                raise field_error("body", f"The key {key[:80]!r} is given {count} times in one object. Keep one.")

    json.loads(body, object_pairs_hook=look, parse_int=str, parse_float=str)


def _digest(request: JobRequest) -> str:
    """Of the meaning, so that a retry need not repeat the spacing or the order of keys.

    A UM-Bridge prior is the exception: its order is that of the server's inputs.
    """
    meaning = request.model_dump(exclude_unset=True)
    if meaning["model"]["kind"] == "umbridge":
        meaning["model"]["prior"] = list(meaning["model"]["prior"].items())
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


def _require_fit(request: JobRequest, capacity: Capacity) -> None:
    model = request.model.preview()
    try:
        nodes = live_nodes(timeout=3)
    except ClusterError:
        nodes = []  # the job is safe in the queue, and is checked again when it starts
    if nodes and (fault := capacity.obstacle(request, nodes)):
        raise Refusal(422, "cannot_be_placed", ": ".join(fault), errors=[fault])
    # Only a worker may load user code. Until one has, the least that the model can need is that of one parameter.
    description = model._target().description if model else None
    if description and (description.grouping or takes_subspace(request, description)):
        choose_plan(request, description, capacity.memory(nodes))
    else:
        choose_particles(request, description.dimension if description else 1, capacity.memory(nodes))


def earlier_job(store: Store, job: str) -> JobView:
    """The one that `reuse` names."""
    try:
        return store.get(job)
    except Refusal:
        raise field_error("reuse", f"On a service it is the id of a job, and there is no job {job!r:.80}.") from None


def admit(store: Store, capacity: Capacity, body: bytes, idempotency_key: str | None, *, allow_code: bool) -> JobView:
    request = parse(body)
    _refuse_repeated_keys(body)
    if request.model.runs_code and not allow_code:
        message = f"This service was started with --no-code, so it refuses the kind {request.model.kind!r}."
        raise Refusal(403, "code_not_allowed", message, errors=[("model.kind", message)])
    label, settings = request.model.label(), request.seeded().record()
    submission = Submission(body, _digest(request), label, settings, idempotency_key, request.model.inputs())
    if earlier := store.earlier(submission):
        return earlier
    if request.reuse and earlier_job(store, request.reuse).state in LIVE:
        raise field_error("reuse", "That job has not ended. Wait for it, or cancel it.")
    _require_fit(request, capacity)
    job = store.add(submission)
    _log.info("job %s: queued", job.id)
    return job


def _raised(view: JobView, body: bytes) -> dict[str, Any]:
    """The limits in the body that are higher than the job's."""
    try:
        limits = ResumeRequest.model_validate_json(body.strip() or b"{}").model_dump(exclude_unset=True)
    except ValidationError as error:
        raise input_error(error, ResumeRequest) from None
    _refuse_repeated_keys(body.strip() or b"{}")
    for name, limit in limits.items():
        if (limit or math.inf) < (view.settings[name] or math.inf):
            now = "has no such limit" if view.settings[name] is None else f"has {view.settings[name]:g} already"
            raise field_error(name, f"It can only be raised, and the job {now}.")
    return {name: limit for name, limit in limits.items() if limit != view.settings[name]}


def _has_lost_its_result(folder: Folder, job: str) -> bool:
    """Then its last checkpoint can give that again."""
    try:
        from_bytes(folder.result(job).read_bytes(), job)
    except (FileNotFoundError, DamagedResult):
        return True
    return False


def requeue(store: Store, folder: Folder, job: str, body: bytes) -> JobView:
    view = store.get(job)
    raised = {} if view.state in LIVE else _raised(view, body)
    again = bool(raised) or (view.state == "succeeded" and _has_lost_its_result(folder, view.id))
    if view.state == "succeeded" and again and not folder.run_files(job).checkpoint.exists():
        raise Refusal(409, "not_resumable", "The job has no checkpoint: steinray 0.1 kept none after a job succeeded.")
    sources: list[JobState] = ["failed", "cancelled", "succeeded"] if again else ["failed", "cancelled"]
    view, changed = store.move(job, sources, "queued", settings=view.settings | raised, verdict=None)
    if not changed:
        advice = " Raise a budget or min_ess to extend it." if view.state == "succeeded" else ""
        raise Refusal(
            409, "not_resumable", f"Only a failed or cancelled job can resume. Its state is {view.state}.{advice}"
        )
    return view
