"""Starting and stopping the service."""

import logging
import os
import signal
import socket
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from types import FrameType

import uvicorn

from steinray._errors import InputError
from steinray_service._app import create_app
from steinray_service._capacity import Capacity
from steinray_service._database import Database
from steinray_service._folder import Folder
from steinray_service._metrics import Metrics
from steinray_service._runner import Context
from steinray_service._scheduler import Scheduler
from steinray_service._service import Parts
from steinray_service._store import Store
from steinray_service._stream import Listeners
from steinray_workers._connection import Connection

_log = logging.getLogger("steinray.service")
_MOST_SECONDS_TO_STOP = 20
# A request that crosses the closing of its connection is reset. So the other side should close first: httpx does after
# 5 s, which is also uvicorn's default, and most proxies within a minute.
_KEEP_ALIVE_SECONDS = 75


def _abandon() -> None:
    """Leaving Ray blocks while its head is down. Every job is safe on disk, so there is no need to wait."""
    _log.error("Ray did not let go within %d s; exiting without it", _MOST_SECONDS_TO_STOP)
    os._exit(1)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, parts: Parts, url: str) -> None:
        super().__init__(config)
        self._parts, self._url = parts, url

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        print(f"steinray is serving at {self._url}", flush=True)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        watchdog = threading.Timer(_MOST_SECONDS_TO_STOP, _abandon)
        watchdog.daemon = True
        watchdog.start()
        self._parts.listeners.close()
        self._parts.scheduler.pause()
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's own, it does not raise the signal again, which would skip the clean-up."""
        self.force_exit, self.should_exit = self.should_exit, True


def _bind(host: str, port: int) -> socket.socket:
    """Bound before Ray starts, so that a port in use is reported at once."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another --host or --port.") from None
    return listener


def serve(
    *, host: str, port: int, data_dir: Path, ray_address: str | None, cpus: int | None, max_jobs: int, allow_code: bool
) -> None:
    """Runs until SIGTERM or SIGINT."""
    # While Ray starts, SIGTERM raises SystemExit: by the command's handler, and then by Ray's own.
    with suppress(SystemExit), ExitStack() as stack:
        listener = stack.enter_context(_bind(host, port))
        folder = stack.enter_context(closing(Folder(data_dir)))
        token, listeners, metrics = folder.token(), Listeners(), Metrics()
        source = "STEINRAY_TOKEN" if os.environ.pop("STEINRAY_TOKEN", "").strip() else data_dir / "token"
        _log.info("jobs are kept in %s, and the token is in %s", data_dir, source)
        store = Store(stack.enter_context(closing(Database(folder.database))), listeners.wake)
        folder.sweep()
        connection = stack.enter_context(closing(Connection(ray_address, cpus)))
        capacity = Capacity(max_jobs, connection.cluster)
        scheduler = stack.enter_context(closing(Scheduler(Context(store, folder, capacity, metrics))))
        parts = Parts(store, folder, capacity, metrics, scheduler, listeners, allow_code)
        config = uvicorn.Config(
            create_app(parts, token),
            log_level="warning",
            access_log=False,
            ws="none",
            timeout_graceful_shutdown=2,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        )
        server = _Server(config, parts, f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
        signal.signal(signal.SIGTERM, server.handle_exit)  # in place of Ray's, before and after uvicorn runs
        scheduler.start()
        server.run([listener])
