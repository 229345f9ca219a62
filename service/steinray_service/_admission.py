"""Deciding whether a request becomes a job."""

import hashlib
import json
import logging

from pydantic import ValidationError

from steinray._errors import ClusterError
from steinray._jobs.wire import JobRequest, JobView
from steinray._method.plan import choose_particles
from steinray._settings import input_error
from steinray_service._capacity import Capacity, needs_of
from steinray_service._problems import Refusal
from steinray_service._store import Store, Submission
from steinray_workers._nodes import live_nodes, obstacle

_log = logging.getLogger("steinray.service")


def parse(body: bytes) -> JobRequest:
    try:
        return JobRequest.model_validate_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        raise input_error(error, JobRequest) from None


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
    if nodes and (fault := obstacle(nodes, needs_of(request), request.workers, embedded=capacity.embedded)):
        raise Refusal(422, "cannot_be_placed", ": ".join(fault), errors=[fault])
    # Only a worker may load user code. Until one has, the least that the model can need is that of one parameter.
    choose_particles(request, model._target().description.dimension if model else 1, capacity.memory(nodes))


def admit(store: Store, capacity: Capacity, body: bytes, idempotency_key: str | None, *, allow_code: bool) -> JobView:
    request = parse(body)
    if request.model.runs_code and not allow_code:
        message = f"This service was started with --no-code, so it refuses the kind {request.model.kind!r}."
        raise Refusal(403, "code_not_allowed", message, errors=[("model.kind", message)])
    submission = Submission(body, _digest(request), request.model.label(), request.seeded().record(), idempotency_key)
    if earlier := store.earlier(submission):
        return earlier
    _require_fit(request, capacity)
    job = store.add(submission)
    _log.info("job %s: queued", job.id)
    return job
