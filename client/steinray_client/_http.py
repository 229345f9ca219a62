"""Requests to the service: the token, errors, and patience with a service that is restarting."""

import math
import os
import time
from functools import partial
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from steinray._errors import InputError
from steinray._jobs.wire import default_data_dir
from steinray._proxies import is_loopback, session_for
from steinray_client._errors import ServiceError, WaitTimeout

_DEFAULT_URL = "http://127.0.0.1:8000"
_GATEWAY = (502, 503, 504)
_LEAST_SECONDS = 2  # for a request, however little is left of a wait
_Body = TypeVar("_Body", bound=BaseModel)


def _local_token() -> str:
    try:
        return (default_data_dir() / "token").read_text()
    except OSError:
        return ""


def check(response: httpx.Response) -> httpx.Response:
    if response.is_success:
        return response
    response.read()
    if "problem+json" in response.headers.get("content-type", ""):
        problem = response.json()
        raise ServiceError(problem.get("detail", ""), status=response.status_code, problem=problem)
    if response.status_code in _GATEWAY:  # from a proxy, while the service behind it is down
        raise httpx.NetworkError(f"a gateway answered {response.status_code}")
    message = f"{response.url} answered {response.status_code} {response.reason_phrase}. Is it a steinray service?"
    raise ServiceError(message, status=response.status_code)


def parsed(response: httpx.Response, schema: type[_Body]) -> _Body:
    try:
        return schema.model_validate_json(response.content)
    except ValidationError as error:
        message = f"{response.url} gave an answer that this client cannot read. Is it a steinray service?"
        raise ServiceError(message, status=response.status_code) from error


class Patience:
    """Waits between tries, until the service has been away for `seconds`, or until `deadline`."""

    def __init__(self, url: str, seconds: float, deadline: float = math.inf) -> None:
        self._url, self._seconds, self._deadline = url, seconds, deadline
        self._since: float | None = None

    def reset(self) -> None:
        self._since = None

    def wait(self, error: Exception) -> None:
        now = time.monotonic()
        self._since = self._since or now
        if now >= self._deadline:
            raise WaitTimeout(f"The wait ended while the service at {self._url} could not be reached.") from error
        if now - self._since >= self._seconds:
            raise ServiceError(
                f"Cannot reach the service at {self._url}: {error}. Is `steinray serve` running?"
            ) from error
        time.sleep(min(0.1 + (now - self._since) / 4, 2, self._deadline - now))


class Http:
    def __init__(self, url: str | None, token: str | None, timeout: float, reconnect_for: float) -> None:
        self.url = (url or os.environ.get("STEINRAY_URL") or _DEFAULT_URL).rstrip("/")
        try:
            address = httpx.URL(self.url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"url must look like {_DEFAULT_URL}, not {self.url!r}.")
        local = is_loopback(address.host)
        # The token file belongs to this machine's service, so it is never sent to another host.
        token = (token or os.environ.get("STEINRAY_TOKEN") or (_local_token() if local else "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("The token must be printable ASCII.")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._connect = partial(session_for, self.url, base_url=self.url, headers=headers, timeout=timeout)
        self._session, self._timeout = self._connect(), timeout
        self._has_token, self._reconnect_for, self._reached = bool(token), reconnect_for, False

    @property
    def session(self) -> httpx.Client:
        """A job's handle may outlive the `with` block of its client."""
        if self._session.is_closed:
            self._session = self._connect()
        return self._session

    def close(self) -> None:
        self._session.close()

    def patience(self, deadline: float = math.inf) -> Patience:
        """A service that has never answered is more likely absent than restarting."""
        return Patience(self.url, self._reconnect_for if self._reached else min(2, self._reconnect_for), deadline)

    def request(
        self, method: str, path: str, *, deadline: float = math.inf, repeat_gives: str | None = None, **options: Any
    ) -> httpx.Response:
        """Every request is safe to repeat, so one that meets a broken connection is sent again.

        `repeat_gives` is the code of the refusal that a repeat meets, if only the first try's answer was lost.
        """
        patience, may_have_arrived = self.patience(deadline), False
        while True:
            timeout = min(self._timeout, max(_LEAST_SECONDS, deadline - time.monotonic()))
            try:
                answer = self.session.request(method, path, timeout=timeout, **options)
                response = check(answer)
            except httpx.TransportError as error:
                may_have_arrived |= not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                patience.wait(error)
            except ServiceError as error:
                if may_have_arrived and repeat_gives and error.problem.get("code") == repeat_gives:
                    return answer
                if error.status == 401 and not self._has_token:
                    message = "The service needs its token. Set STEINRAY_TOKEN, or pass token=."
                    raise ServiceError(message, status=401, problem=error.problem) from None
                raise
            else:
                self._reached = True
                return response
