"""Many small jobs from many clients, with streams open and one reader that stalls. Exits with 1 if a target is missed.

Run it from the repository's root, with the `dev` extra installed.
"""

import argparse
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from steinray_client import Client
from tests.harness import BANANA, QUICK, TOKEN, Service, python_model, survivors, until

# Each of its events is about 100 kB, so it sends more than the sockets between can hold.
_WIDE = python_model("""
import numpy as np, steinray as sr
prior, row = sr.Gaussian(np.zeros(40), sd=1), np.eye(1, 40)
model = sr.InverseProblem(lambda x: x[:, :1], [0], prior, 1, jacobian=lambda x: [row] * len(x), vectorized=True)
""")
_TALKATIVE = {"particles": 128, "max_iterations": 60, "tolerance": 0, "verify": False, "init": "prior"}


def actors_of(service: Service) -> int:
    """Counted as processes, not by the service's own books."""
    return sum(process.name().startswith("ray::Worker") for process in survivors(service.descendants()))


@dataclass(frozen=True)
class Footprint:
    service_bytes: int
    ray_bytes: int
    threads: int
    files: int
    actors: int

    @classmethod
    def of(cls, service: Service) -> "Footprint":
        until(lambda: (cluster := service.http.get("/v1/cluster").json())["free_cpus"] == cluster["cpus"])
        time.sleep(2)  # Ray frees an actor's CPU before its process has gone
        process, others = psutil.Process(service.process.pid), survivors(service.descendants())
        return cls(
            service_bytes=process.memory_info().rss,
            ray_bytes=sum(other.memory_info().rss for other in others if not other.name().startswith("ray::")),
            threads=process.num_threads(),
            files=process.num_fds(),
            actors=actors_of(service),
        )


@dataclass(frozen=True)
class Report:
    results: int
    whole_streams: int
    most_streams: int
    idle_seconds: np.ndarray
    loaded_seconds: np.ndarray
    before: Footprint
    after: Footprint


def _stalled_reader(service: Service, job: str) -> socket.socket:
    reader = socket.socket()
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    reader.connect(("127.0.0.1", service.http.base_url.port))
    head = f"GET /v1/jobs/{job}/events?particles=true HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}"
    reader.sendall(f"{head}\r\n\r\n".encode())
    return reader


def _status_seconds(service: Service, job: str) -> float:
    time.sleep(0.1)
    began = time.perf_counter()
    service.http.get(f"/v1/jobs/{job}").raise_for_status()
    return time.perf_counter() - began


def measure(service: Service, *, jobs: int, clients: int, streams: int) -> Report:
    first = service.client.submit(_WIDE, **_TALKATIVE)  # loads all that is loaded lazily
    list(first.stream(particles=True))
    first.result()
    before = Footprint.of(service)
    idle = [_status_seconds(service, first.id) for _ in range(50)]
    submitted, all_submitted = [], threading.Barrier(clients + 1, timeout=600)

    def use(number: int) -> int:
        with Client(service.url, token=TOKEN) as client:
            own = [client.submit(BANANA, seed=seed, init="prior", **QUICK) for seed in range(number, jobs, clients)]
            submitted.extend(own)
            all_submitted.wait()
            return sum(len(job.result().draws["x"]) == QUICK["particles"] for job in own)

    def follow(job_id: str) -> bool:
        with Client(service.url, token=TOKEN) as client:
            events = list(client.job(job_id).stream(particles=True))
        return [event.id for event in events] == list(range(1, len(events) + 1)) and events[-1].state == "succeeded"

    unread = service.client.submit(_WIDE, **_TALKATIVE)
    with _stalled_reader(service, unread.id), ThreadPoolExecutor(clients + streams) as threads:
        users = [threads.submit(use, number) for number in range(clients)]
        all_submitted.wait()
        last = [job.id for job in service.client.jobs()[: min(jobs, streams)]]  # so that they stay open longest
        readers = [threads.submit(follow, last[number % len(last)]) for number in range(streams)]
        loaded, most_streams = [], 0
        while not all(future.done() for future in users + readers):
            loaded += [_status_seconds(service, last[0]) for _ in range(10)]
            most_streams = max(most_streams, int(service.metric("steinray_open_streams")))
        unread.result()
    until(lambda: service.metric("steinray_open_streams") == 0)
    results, whole = (sum(future.result() for future in futures) for futures in (users, readers))
    return Report(results, whole, most_streams, np.array(idle), np.array(loaded), before, Footprint.of(service))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--streams", type=int, default=50)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), "--cpus", "2", "--max-jobs", "2") as service:
        report = measure(service, **vars(options))
    before, after = report.before, report.after
    idle, loaded = (1000 * np.quantile(times, [0.5, 0.99]) for times in (report.idle_seconds, report.loaded_seconds))
    print("| | before | under load, or after |\n| --- | --- | --- |")
    print(f"| jobs with a result | | {report.results} of {options.jobs} |")
    print(f"| whole streams | | {report.whole_streams} of {options.streams}; {report.most_streams} open at once |")
    print(f"| status request, median | {idle[0]:.1f} ms | {loaded[0]:.1f} ms |")
    print(f"| status request, 99th percentile | {idle[1]:.1f} ms | {loaded[1]:.1f} ms |")
    print(f"| the service's memory | {before.service_bytes / 1e6:.0f} MB | {after.service_bytes / 1e6:.0f} MB |")
    print(f"| Ray's memory | {before.ray_bytes / 1e6:.0f} MB | {after.ray_bytes / 1e6:.0f} MB |")
    for name in ("actors", "threads", "files"):
        print(f"| {name} | {getattr(before, name)} | {getattr(after, name)} |")
    met = (
        (report.results, report.whole_streams, after.actors) == (options.jobs, options.streams, before.actors)
        and loaded[0] <= 5 * idle[0]
        and after.service_bytes <= 1.15 * before.service_bytes
        and after.ray_bytes <= 1.15 * before.ray_bytes
    )
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
