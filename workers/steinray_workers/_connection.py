"""Starting a private Ray on this machine, or joining a cluster."""

import atexit
import contextlib
import logging
import os
import secrets
import signal
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import ray

from steinray._errors import ClusterError
from steinray._proxies import is_loopback
from steinray_workers._cluster import Cluster, operators_limit
from steinray_workers._machine import object_store_bytes, usable_cpus
from steinray_workers._prewarming import PRELOADING
from steinray_workers._scratch import scratch_folder

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "disabled"}
# For a dashboard, which is off, Ray's head would remember its last 100,000 tasks, dead actors and dead processes.
_SHORT_HISTORY = {
    "task_events_report_interval_ms": 0,
    "maximum_gcs_destroyed_actor_cached_count": 100,
    "maximum_gcs_dead_worker_cached_count": 100,
}
_START_TRIES = 3
_log = logging.getLogger("steinray.workers")


@contextlib.contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextlib.contextmanager
def loopback_only() -> Iterator[None]:
    """Makes the Ray processes that start in this block keep to this machine, behind a token of their own.

    Left alone, Ray finds its address by a route to a public DNS server and listens there, and its API server
    probes cloud metadata addresses. It has no public switch for the latter, so that server is not started.
    """
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    forget_token = AuthenticationTokenLoader.instance().reset_cache
    variables = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }
    with (
        _environment(_QUIET | variables),
        _replaced(ray_constants, "ENABLE_RAY_CLUSTER", False),
        _replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        _replaced(Node, "start_api_server", lambda *_, **__: None),
    ):
        forget_token()
        try:
            yield
        finally:
            forget_token()


def _end_processes_of(folder: Path) -> None:
    """After a start that failed, ray.shutdown does not know of the processes that did come up."""
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(f"{folder}{os.sep}" in word for word in child.cmdline()):
                child.kill()


def _start(stack: contextlib.ExitStack, cpus: int) -> None:
    """Ray gives its own processes a fixed time to come up, and on a busy machine they may miss it."""
    for tries_left in reversed(range(_START_TRIES)):
        try:
            with contextlib.ExitStack() as attempt:
                _start_once(attempt, cpus)
                stack.push(attempt.pop_all())
                return
        except Exception as error:
            if not tries_left or "timed out" not in str(error):
                raise
            _log.warning("Ray was too slow to start. Trying again.")


def _start_once(stack: contextlib.ExitStack, cpus: int) -> None:
    from ray._private.node import Node

    folder = stack.enter_context(scratch_folder())
    stack.callback(_end_processes_of, folder)
    stack.enter_context(loopback_only())
    stack.callback(ray.shutdown)
    # The autoscaler's process would have nothing to do.
    with _environment(PRELOADING), _replaced(Node, "start_monitor", lambda _: None):
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,  # this and the next spare the probes for accelerators
            resources={"TPU": 0},
            include_dashboard=False,
            object_store_memory=object_store_bytes(),
            logging_level=logging.ERROR,
            _node_ip_address="127.0.0.1",
            _temp_dir=str(folder),
            _system_config=dict(_SHORT_HISTORY),
        )


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal():
        raise ClusterError(f"A Ray address is 'local', 'auto' or the head's HOST:PORT, not {address!r}.")
    return host.strip("[]"), int(port)


def _default_address() -> str:
    """`ray job submit` and KubeRay set RAY_ADDRESS on a cluster's nodes. On a laptop it is the URL of a distant one."""
    address = os.environ.get("RAY_ADDRESS", "").strip()
    if "://" in address:
        _log.warning("RAY_ADDRESS is a URL, which steinray cannot join. Starting a private Ray on this machine.")
        return "local"
    return address or "local"


def _same_head(address: str, other: str) -> bool:
    """A head has many names. On its own machine, it answers at each of the machine's addresses."""
    own = {each.address for interface in psutil.net_if_addrs().values() for each in interface}

    def places(address: str) -> set[tuple[Any, ...]]:
        found = [place for *_, place in socket.getaddrinfo(*_host_and_port(address))]
        return {("here" if ip in own or is_loopback(str(ip)) else ip, port) for ip, port, *_ in found}

    with contextlib.suppress(socket.gaierror):
        return address == other or bool(places(address) & places(other))
    return False


def _join(stack: contextlib.ExitStack, address: str) -> None:
    if address != "auto":
        socket.create_connection(_host_and_port(address), timeout=10).close()  # Ray would retry for minutes
    stack.enter_context(_environment(_QUIET))
    stack.callback(ray.shutdown)
    ray.init(address=address, logging_level=logging.ERROR)


class Connection:
    """A claim on this process's Ray. The first claim starts or joins it, and the last to close undoes that.

    A Ray that the user has already started is used as it is, and left running.
    """

    _lock = threading.RLock()
    _claims = 0
    _stack = contextlib.ExitStack()
    _embedded = False

    def __init__(self, address: str | None, cpus: int | None) -> None:
        cls, limit = Connection, operators_limit()
        with cls._lock:
            if not ray.is_initialized():
                cls._connect(address or _default_address(), cpus or usable_cpus())
            elif address:
                cls._require_connected_to(address)
            cls._claims += 1
            self.cluster, self._open = Cluster(cls._embedded, None if cls._embedded else limit), True
        atexit.register(self.close)

    @classmethod
    def _require_connected_to(cls, address: str) -> None:
        current = ray.get_runtime_context().gcs_address
        if cls._embedded == (address == "local") if address in ("local", "auto") else _same_head(address, current):
            return
        if cls._embedded:
            raise ClusterError(f"Cannot join {address}: this process runs an embedded Ray. Close its pool first.")
        raise ClusterError(
            f"Cannot use the address {address}: this process is connected to the Ray at {current}. "
            "Leave the address out, or first close the pool or call ray.shutdown()."
        )

    @classmethod
    def _connect(cls, address: str, cpus: int) -> None:
        embedded = address == "local"
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():  # ray.init installs a handler of its own
                stack.callback(_restore_sigterm, signal.getsignal(signal.SIGTERM))
            try:
                _start(stack, cpus) if embedded else _join(stack, address)
            except ClusterError:
                raise
            except Exception as error:
                doing = "start Ray" if embedded else f"join the Ray cluster at {address}"
                raise ClusterError(f"Could not {doing}: {error}") from error
            cls._stack, cls._embedded = stack.pop_all(), embedded

    def close(self) -> None:
        cls = Connection
        with cls._lock:
            if not self._open:
                return
            self._open = False
            atexit.unregister(self.close)
            cls._claims -= 1
            if not cls._claims:
                cls._embedded = False
                cls._stack.close()


def _restore_sigterm(handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)
