"""Requests to a UM-Bridge server: deadlines, retries, a bound on concurrent calls, and its not-quite JSON."""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from steinray._errors import InputError
from steinray._models.calls import CallFailed, Unreachable

_PAUSES = (0.05, 0.5, 2.0, 5.0)  # between tries, while the server cannot be reached or says that it is busy
_BUSY = (429, 502, 503, 504)  # the server's own word, or that of a gateway which cannot reach it
_MOST_SILENCES = 10
_MOST_BYTES = 2**28


def checked_url(url: Any) -> str:
    try:
        parts = urlsplit(url) if isinstance(url, str) else None
        valid = parts and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[?#\s\x00-\x1f\x7f]", url):
        raise InputError(f"url must be an http or https address such as 'http://localhost:4242', not {url!r:.100}.")
    return url.rstrip("/")


def without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url, count=1)


@contextlib.contextmanager
def _slot(url: str, count: int | None) -> Iterator[None]:
    """Holds one of `count` locks that this machine's processes share. A lock dies with its holder."""
    if count is None:
        yield
        return
    folder = Path(tempfile.gettempdir()) / f"steinray-umbridge-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    stem, pause = hashlib.sha256(url.encode()).hexdigest()[:16], 0.001
    while True:
        for index in range(count):
            with (folder / f"{stem}-{index}").open("a") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    continue
                yield
                return
        time.sleep(pause)
        pause = min(2 * pause, 0.05)


def _decoded(text: str) -> Any:
    """The Python server prints nan and inf as Python does, which no JSON reader accepts."""
    with contextlib.suppress(ValueError):
        return json.loads(text)
    with contextlib.suppress(ValueError):
        return json.loads(re.sub(r"-?\bnan\b", "NaN", re.sub(r"\binf\b", "Infinity", text)))
    return None


class Server:
    """A fault that may belong to one point raises CallFailed. A server that is gone raises Unreachable."""

    def __init__(self, url: str, timeout: float | None, max_concurrent: int | None) -> None:
        import httpx  # slow to import, and most models do without it

        from steinray._proxies import session_for

        self.title = f"the UM-Bridge server at {without_password(url)}"
        self.url, self._timeout, self._max_concurrent = url, timeout, max_concurrent
        self._silences = 0
        limits = httpx.Timeout(timeout, connect=min(timeout or 10, 10))
        # The C++ server has a few threads, and an idle connection holds one, so other workers would wait for it.
        self._client = session_for(url, timeout=limits, follow_redirects=False, headers={"Connection": "close"})

    def ask(self, route: str, body: dict[str, Any] | None, field: str) -> Any:
        """The `field` of the answer. With no `body` the request is a GET."""
        with _slot(self.url, self._max_concurrent):
            status, text = self._answer(route, body)
        answer = _decoded(text)
        if status == 200 and isinstance(answer, dict) and field in answer:
            return answer[field]
        said = " ".join(text.split())
        if isinstance(answer, dict) and isinstance(error := answer.get("error"), dict):
            said = f"{error.get('type')}: {error.get('message')}"
        if 300 <= status < 400:
            said = "a redirect, which is not followed"
        raise CallFailed(f"{self.title} answered {route} with status {status}: {said[:300] or 'nothing'}")

    def _answer(self, route: str, body: dict[str, Any] | None) -> tuple[int, str]:
        import httpx

        dropped = False
        for pause in (*_PAUSES, 0):
            try:
                status, text = self._exchange(route, body)
            except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
                fault = str(error) or type(error).__name__
            except httpx.TimeoutException:
                raise self._silent(f"did not answer {route} within timeout={self._timeout:g} seconds") from None
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                if dropped:  # the first time, the point may not be to blame
                    raise self._silent(f"broke off its answer to {route} ({error})") from None
                dropped, fault = True, str(error)
            else:
                if status not in _BUSY:
                    self._silences = 0
                    return status, text
                fault = f"status {status}"
            time.sleep(pause)
        raise Unreachable(f"Cannot reach {self.title} ({fault}). Start it where the workers can reach it.")

    def _silent(self, how: str) -> CallFailed | Unreachable:
        self._silences += 1
        if self._silences >= _MOST_SILENCES:
            return Unreachable(f"At {self._silences} calls in a row, {self.title} {how}.")
        return CallFailed(f"{self.title} {how}")

    def _exchange(self, route: str, body: dict[str, Any] | None) -> tuple[int, str]:
        import httpx

        content, began = bytearray(), time.monotonic()
        with self._client.stream("GET" if body is None else "POST", self.url + route, json=body) as response:
            for chunk in response.iter_bytes():
                content += chunk
                if self._timeout and time.monotonic() - began > self._timeout:  # httpx limits each read, not their sum
                    raise httpx.ReadTimeout("The answer trickles.")
                if len(content) > _MOST_BYTES:
                    raise CallFailed(f"{self.title} answered {route} with over {_MOST_BYTES >> 20} MiB")
        # The C++ server reports a model's exception in this header.
        thrown = response.headers.get("EXCEPTION_WHAT") if response.is_error else None
        return response.status_code, thrown or content.decode(errors="replace")
