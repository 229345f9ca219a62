"""Submitting jobs, and finding them again."""

import json
import uuid
from collections.abc import Callable, Iterator, Mapping
from types import TracebackType
from typing import Any, Self

from steinray._errors import InputError, printable
from steinray._jobs.specs import PickleSpec
from steinray._jobs.wire import MOST_BODY_BYTES, JobPage, JobView
from steinray._models.base import Model
from steinray._models.loading import require_model
from steinray._settings import MOST_NAME, Settings
from steinray_client._errors import ServiceError
from steinray_client._http import Http, parsed
from steinray_client._job import Job


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"A JSON model cannot hold a {type(value).__name__}. Submit a model object instead.")


def _function_name(model: object) -> str | None:
    name = getattr(model._function() if isinstance(model, Model) else model, "__name__", None)
    return name if isinstance(name, str) and name.isidentifier() else None


class Client:
    """A connection to a steinray service.

    `url` defaults to STEINRAY_URL, and then to http://127.0.0.1:8000. `token` defaults to STEINRAY_TOKEN, and then,
    on loopback only, to the local service's token file. `timeout` bounds one request. Once the service has
    answered, the client outlasts its absence for `reconnect_for` seconds.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, timeout: float = 60, reconnect_for: float = 300
    ) -> None:
        self._http = Http(url, token, timeout, reconnect_for)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connections. Jobs go on."""
        self._http.close()

    def submit(
        self,
        model: Model | Callable[[], Model] | Mapping[str, Any],
        *,
        idempotency_key: str | None = None,
        **settings: Any,
    ) -> Job:
        """Queues a model object, a function that builds one, or a JSON model. The settings are `steinray.sample`'s.

        Submitting the same thing again with the same `idempotency_key` gives the same job. `reuse` is a job, or its id.
        """
        return self._submit(model, settings, idempotency_key, _function_name(model))

    def _submit(self, model: Any, settings: dict[str, Any], idempotency_key: str | None, name: str | None) -> Job:
        """`name` serves if the settings have none, and if the service is not one of those that predate names."""
        if name and not settings.get("name"):
            try:
                return self._post(model, settings | {"name": printable(name)[:MOST_NAME]}, idempotency_key)
            except ServiceError as error:
                if not any(fault["field"] == "name" for fault in error.problem.get("errors", [])):
                    raise
        return self._post(model, settings, idempotency_key)

    def _post(self, model: Any, settings: dict[str, Any], idempotency_key: str | None) -> Job:
        if isinstance(reuse := settings.get("reuse"), Job):
            settings["reuse"] = reuse.id
        elif not isinstance(reuse, str | None):
            raise InputError(f"reuse: on a service it is a job, or a job's id, not {type(reuse).__name__}.")
        body = Settings.parse(settings).model_dump(exclude_unset=True)
        if not isinstance(model, Mapping):
            require_model(model)
            model = PickleSpec.of(model).model_dump()
        content = json.dumps(body | {"model": dict(model)}, default=_plain).encode()
        if len(content) > MOST_BODY_BYTES:
            raise InputError(
                f"The job takes {len(content) / 2**20:.0f} MiB, and the service accepts {MOST_BODY_BYTES // 2**20}. "
                "Submit a function that reads the data on the workers and builds the model."
            )
        key = idempotency_key or str(uuid.uuid4())
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            raise InputError("idempotency_key must be printable ASCII, with no space at either end.")
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        response = self._http.request("POST", "/v1/jobs", content=content, headers=headers)
        return Job(self._http, parsed(response, JobView).id)

    def job(self, job_id: str) -> Job:
        """The job with this id. ServiceError if there is none."""
        return Job(self._http, Job(self._http, job_id)._view().id)

    def jobs(self) -> list[Job]:
        """Every job, newest first."""
        return [Job(self._http, view.id) for view in self._views()]

    def _views(self, **filters: str | None) -> Iterator[JobView]:
        params: dict[str, Any] = {"limit": 500} | {name: value for name, value in filters.items() if value}
        while True:
            page = parsed(self._http.request("GET", "/v1/jobs", params=params), JobPage)
            yield from page.jobs
            if page.next is None:
                return
            params["cursor"] = page.next
