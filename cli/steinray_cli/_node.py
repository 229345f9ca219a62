"""Runs one node of a steinray cluster in the foreground, as the main process of a container or a batch job.

SIGTERM ends the node with status 0. If any part of it dies, the rest is ended and the status is not 0, so that
whatever started the node starts it again.
"""

import argparse
import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from steinray._memory import machine_memory

RAY_FOLDER = Path(tempfile.gettempdir()) / "ray"
# Ray writes the head's address here once the node is up. The workers' health checks look for it too.
JOINED = RAY_FOLDER / "ray_current_cluster"
STOP_SECONDS = 15
SILENCE_SECONDS = 60
TICK_SECONDS = 0.25

DEFAULTS = {
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",  # Ray otherwise reports that reporting is off
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # see RAY_START
    # A lost node is noticed in about 3 s, and a frozen one in 9 s, rather than 12 s and 60 s.
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "2000",
    "RAY_health_check_failure_threshold": "3",
    # For a dashboard, which is off, the head would remember its last 100,000 tasks, dead actors and dead processes.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_maximum_gcs_destroyed_actor_cached_count": "100",
    "RAY_maximum_gcs_dead_worker_cached_count": "100",
    # An actor for which the autoscaler has no kind of node fails, where it would wait for ever.
    "RAY_enable_infeasible_task_early_exit": "true",
    # Each process would start a thread for every core of the host. Actors raise this to their own share.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
# A restarted head is a new cluster, so a worker gains nothing by waiting Ray's usual minute for the old one.
WORKER_DEFAULTS = {"RAY_gcs_rpc_server_reconnect_timeout_s": "10"}

# Even when told its address, each Ray process looks it up again by the route to a public DNS server. The variable
# above stops that, but `ray start` then refuses to join a cluster, so it alone is given the answer instead.
RAY_START = """
import sys
from ray._private import ray_constants, services
from ray.scripts.scripts import main
address = sys.argv.pop(1)
ray_constants.ENABLE_RAY_CLUSTER, services.node_ip_address_from_perspective = True, lambda *_: address
main()
"""


def say(message: str) -> None:
    print(f"steinray-node: {message}", file=sys.stderr, flush=True)


def object_store_bytes() -> int:
    """Ray sizes its store by the memory alone, and moves it to the disk if it does not fit in /dev/shm."""
    size = min(machine_memory() // 4, int(0.8 * shutil.disk_usage("/dev/shm").free))
    if size < 100 * 2**20:
        sys.exit("steinray-node: /dev/shm is too small for Ray. Give the container 1 GB or more: --shm-size=1g.")
    return size


@contextlib.contextmanager
def running(command: list[str], environment: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    """In a process group of its own, which is killed at the end. Ray keeps nothing that a clean exit would save."""
    process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def ray_node(ip: str, options: list[str], environment: dict[str, str]) -> Iterator[list[psutil.Process]]:
    """Waits until the node is up, and gives the processes that it cannot live without."""
    command = [
        *(sys.executable, "-c", RAY_START, ip, "start", "--block", f"--node-ip-address={ip}"),
        f"--temp-dir={RAY_FOLDER}",
        f"--object-store-memory={object_store_bytes()}",
        '--resources={"TPU": 0}',  # a TPU would be looked up at a cloud metadata address
        *("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"),  # any free ports
        *options,
    ]
    with running(command, {name: value for name, value in environment.items() if name != "STEINRAY_TOKEN"}) as ray:
        while not (JOINED.exists() and JOINED.read_text()):
            if ray.poll() is not None:
                sys.exit("steinray-node: Ray did not start. Every node needs the same RAY_AUTH_TOKEN and image.")
            time.sleep(TICK_SECONDS)
        # `ray start --block` carries on when one of these ends by SIGTERM, so they are watched as well.
        starter = psutil.Process(ray.pid)
        try:
            yield [starter, *(child for child in starter.children() if child.name() in ("gcs_server", "raylet"))]
        finally:
            JOINED.unlink(missing_ok=True)


def alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def reach(host: str, port: int) -> tuple[str, str] | None:
    """This node's address and the head's, if Ray's head greets a connection, as a gRPC server does.

    Its process being there is not enough: it may be frozen, and after a SIGTERM it closes its port but lingers.
    """
    with contextlib.suppress(OSError), socket.create_connection((socket.gethostbyname(host), port), 5) as connection:
        connection.settimeout(SILENCE_SECONDS)
        if connection.recv(1024):
            return connection.getsockname()[0], connection.getpeername()[0]
    return None


def head(host: str, port: int, command: list[str]) -> int:
    """Runs Ray's head for as long as `command`, which finds it by RAY_ADDRESS. Gives the command's exit status."""
    environment = DEFAULTS | dict(os.environ)
    ip = socket.gethostbyname(host)
    options = ["--head", f"--port={port}", "--num-cpus=0", "--num-gpus=0", "--include-dashboard=false"]
    options.append("--no-monitor")  # KubeRay runs the autoscaler in a container of its own, and elsewhere there is none
    # Without this file in its home, Ray's head probes cloud metadata addresses, even with usage stats off.
    home = RAY_FOLDER / "home"
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    with ray_node(ip, options, environment | {"HOME": str(home)}) as vital:
        environment["RAY_ADDRESS"] = JOINED.read_text()
        with running(command, environment) as driver:
            try:
                while driver.poll() is None and all(map(alive, vital)) and reach(ip, port):
                    time.sleep(TICK_SECONDS)
            except KeyboardInterrupt:
                driver.terminate()  # it writes its checkpoints while Ray is still there
                with contextlib.suppress(subprocess.TimeoutExpired):
                    driver.wait(STOP_SECONDS)
                raise
            # Without Ray the command is killed outright, before it can blame its jobs. They resume after the restart.
            if driver.returncode is None:
                say("Ray's head died.")
                return 1
            return driver.returncode if driver.returncode >= 0 else 128 - driver.returncode


def serve(host: str, port: int, options: list[str]) -> int:
    """A service is never done, so any exit is a failure."""
    status = head(host, port, [sys.executable, "-m", "steinray_cli", "serve", "--ray-address=auto", *options])
    say(f"The service has ended, with status {status}.")
    return status or 1


def worker(host: str, port: int, ray_options: list[str]) -> int:
    say(f"Waiting for the head at {host}:{port}.")
    while not (ends := reach(host, port)):
        time.sleep(TICK_SECONDS)
    ip, head_ip = ends
    environment = DEFAULTS | WORKER_DEFAULTS | dict(os.environ)
    with ray_node(ip, [f"--address={head_ip}:{port}", *ray_options], environment) as vital:
        while all(map(alive, vital)):
            time.sleep(TICK_SECONDS)
    say("This node has left the cluster.")
    return 1


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"expected HOST:PORT, such as head:6379, not {text!r}")
    return host, int(port)


def interrupt(*_: object) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):  # a second signal must not cut the clean-up short
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def main() -> int:
    parser = argparse.ArgumentParser(prog="steinray-node", description=__doc__)
    roles = parser.add_subparsers(dest="role", required=True)
    for name, about in {
        "head": "Ray's head, with no CPUs, and the service. Other options go to `steinray serve`.",
        "run": "Ray's head, with no CPUs, for as long as one command runs.",
    }.items():
        role = roles.add_parser(name, help=about, description=about, allow_abbrev=False)
        role.add_argument(
            "--ray-listen",
            dest="address",
            type=address,
            default=f"{socket.gethostname()}:6379",
            metavar="HOST:PORT",
            help="where workers reach Ray (default: this host's name, and 6379)",
        )
    roles.choices["run"].add_argument("command", nargs=argparse.REMAINDER, help="such as: steinray run model.py")
    about = "A Ray node for actors. Other options go to `ray start`."
    role = roles.add_parser("worker", help=about, description=about, allow_abbrev=False)
    role.add_argument("address", type=address, metavar="HOST:PORT", help="Ray's head")
    options, rest = parser.parse_known_args()
    if not os.environ.get("RAY_AUTH_TOKEN", "").strip():
        parser.error("set RAY_AUTH_TOKEN to a long random string, the same on every node")
    if options.role == "run" and (rest or not (options.command and shutil.which(options.command[0]))):
        parser.error("after its options, run takes a command that is on the PATH, such as: steinray run model.py")
    host, port = options.address
    JOINED.unlink(missing_ok=True)  # a restarted container keeps its files
    try:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, interrupt)
        if options.role == "run":
            return head(host, port, options.command)
        return (serve if options.role == "head" else worker)(host, port, rest)
    except KeyboardInterrupt:
        return 0
    except socket.gaierror:
        parser.error(f"the name {host!r} has no address. Give this host's in --ray-listen")
