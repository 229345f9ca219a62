"""Server-sent events. Each stream reads the store at its own pace, so a stalled reader holds up nobody."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

from fastapi.sse import format_sse_event
from starlette.concurrency import run_in_threadpool

from steinray._jobs.wire import LIVE
from steinray._results.text import plain
from steinray_service._problems import Refusal
from steinray_service._store import Store

_KEEP_ALIVE_SECONDS = 10


class Listeners:
    """Wakes the streams of a job. `wake` and `close` may be called from any thread."""

    def __init__(self) -> None:
        self.closed = False
        self._waiting: dict[asyncio.Event, tuple[str, asyncio.AbstractEventLoop]] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    @contextlib.contextmanager
    def listening(self, job: str) -> Iterator[asyncio.Event]:
        event = asyncio.Event()
        self._waiting[event] = job, asyncio.get_running_loop()
        try:
            yield event
        finally:
            del self._waiting[event]

    def wake(self, job: str | None) -> None:
        for event, (wanted, loop) in self._waiting.copy().items():
            if job in (wanted, None):
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(event.set)

    def close(self) -> None:
        """Ends every stream. An open one would hold up the service's exit."""
        self.closed = True
        self.wake(None)


def _next_events(store: Store, job: str, after: int, particles: bool) -> tuple[bytes, int, bool]:
    """The events as they are sent, the last one's id, and whether the stream is complete."""
    try:
        view, events, snapshot = store.events(job, after, particles=particles)
    except Refusal:  # the job has been deleted
        return b"", after, True
    text = b""
    for event in events:
        if snapshot and snapshot.event.id == event.id:
            event.particles = plain(snapshot.particles)
        text += format_sse_event(data_str=event.model_dump_json(), event=event.type, id=str(event.id))
        after = event.id
    return text, after, view.state not in LIVE and after >= view.last_event_id


async def stream(store: Store, listeners: Listeners, job: str, after: int, *, particles: bool) -> AsyncIterator[bytes]:
    with listeners.listening(job) as changed:
        while not listeners.closed:
            changed.clear()
            text, after, complete = await run_in_threadpool(_next_events, store, job, after, particles)
            if text:
                yield text
            if complete:
                return
            if not text:
                try:
                    await asyncio.wait_for(changed.wait(), _KEEP_ALIVE_SECONDS)
                except TimeoutError:
                    yield format_sse_event(comment="waiting")
