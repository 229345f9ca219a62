"""A handle on one job."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from httpx_sse import EventSource
from pydantic import ValidationError

from steinray._jobs.wire import LIVE, EventView, JobView, ResumeRequest
from steinray._results.result import Result, from_bytes
from steinray._settings import input_error
from steinray._types import Array
from steinray_client._errors import JobCancelled, WaitTimeout, job_failure
from steinray_client._http import Http, check, parsed

_KNOWN_EVENTS = ("state", "progress", "end")
_SILENCE_SECONDS = 45  # the service sends a comment every 10


@dataclass(frozen=True, kw_only=True)
class Event:
    """A change of state, a step of progress, or the end. The fields ending in `_left` are rough estimates."""

    id: int
    type: str
    state: str
    stage: str | None
    iteration: int
    rounds: int
    model_calls: int
    failed_calls: int
    seconds: float
    rounds_left: int | None
    model_calls_left: int | None
    seconds_left: float | None
    particles: dict[str, Array] | None
    calls_under_way: int = 0
    oldest_call_seconds: float | None = None
    usual_call_seconds: float | None = None


def _event(text: str | bytes) -> Event:
    view = EventView.model_validate_json(text)
    particles = view.particles and {name: np.array(values, float) for name, values in view.particles.items()}
    return Event(**view.model_dump(exclude={"particles", "emulator"}), particles=particles)


def job_path(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id, safe='').replace('.', '%2E') or '-'}"


class Job:
    """Get one from `Client.submit`, `Client.job` or `Client.jobs`. Dropping it leaves the job running."""

    def __init__(self, http: Http, job_id: str) -> None:
        self.id = job_id
        self._http, self._path = http, job_path(job_id)

    def __repr__(self) -> str:
        return f"<Job {self.id} at {self._http.url}>"

    def _view(self, deadline: float = math.inf) -> JobView:
        return parsed(self._http.request("GET", self._path, deadline=deadline), JobView)

    @property
    def state(self) -> str:
        """Asks the service: queued, running, succeeded, failed or cancelled."""
        return self._view().state

    def info(self) -> dict[str, Any]:
        """The job as the service gives it: its settings, progress, verdict and error, and why it waits."""
        info: dict[str, Any] = self._http.request("GET", self._path).json()
        return info

    def stream(self, *, particles: bool = False) -> Iterator[Event]:
        """Every event from the first, each once and in order, until the job ends. It reconnects by itself."""
        last, patience = 0, self._http.patience()
        while True:
            try:
                for identity, kind, data in self._read(last, particles):
                    last = identity
                    patience.reset()
                    if kind in _KNOWN_EVENTS:
                        yield _event(data)
            except httpx.TransportError as error:
                patience.wait(error)
            view = self._view()
            if view.last_event_id <= last:
                if view.state not in LIVE:
                    return
                patience.reset()  # nothing was missed: a proxy may cut a quiet stream as often as it likes
            time.sleep(0.1)

    def _read(self, after: int, particles: bool) -> Iterator[tuple[int, str, str]]:
        with self._http.session.stream(
            "GET",
            f"{self._path}/events",
            params={"particles": particles},
            headers={"Last-Event-ID": str(after)},
            timeout=_SILENCE_SECONDS,
        ) as response:
            for message in EventSource(check(response)).iter_sse():
                if message.data:
                    yield int(message.id), message.event, message.data

    def result(self, timeout: float | None = None) -> Result:
        """Waits for the job. If it failed, this raises what `steinray.sample` would have."""
        began = time.monotonic()
        deadline = math.inf if timeout is None else began + timeout
        while (view := self._view(deadline)).state in LIVE:
            now = time.monotonic()
            if now >= deadline:
                raise WaitTimeout(f"Job {self.id} is still {view.state} after {timeout:g} s. It goes on.")
            time.sleep(min(0.05 + (now - began) / 50, 2, deadline - now))
        if view.error:
            raise job_failure(view.error)
        if view.state == "cancelled":
            raise JobCancelled(f"Job {self.id} was cancelled. Resume it to carry on.")
        response = self._http.request("GET", f"{self._path}/result", params={"format": "netcdf"})
        return from_bytes(response.content, f"The result of job {self.id}")

    def cancel(self) -> Self:
        """Stops the job, and keeps its checkpoint. One that has ended is left as it is."""
        self._http.request("POST", f"{self._path}/cancel")
        return self

    def resume(self, **limits: float | None) -> Self:
        """Queues a failed or cancelled job again. It carries on from its checkpoint.

        `limits` may raise `max_rounds`, `max_model_calls`, `max_seconds` or `min_ess`. A job that has succeeded then
        carries on too, and keeps its draws.
        """
        try:
            body = ResumeRequest.model_validate(limits).model_dump(exclude_unset=True)
        except ValidationError as error:
            raise input_error(error, ResumeRequest) from None
        self._http.request("POST", f"{self._path}/resume", json=body or None, repeat_gives="not_resumable")
        return self

    def delete(self) -> None:
        """Removes a job that has ended, and its result."""
        self._http.request("DELETE", self._path, repeat_gives="job_not_found")
