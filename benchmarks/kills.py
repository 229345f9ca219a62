"""SIGKILLs the service at random moments, with jobs queued and running. Exits with 1 if anything is lost or changed.

Run it from the repository's root, with the `dev` extra installed.
"""

import argparse
import contextlib
import signal
import tempfile
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from steinray_client import Event, Job
from tests.harness import Service, python_model, until

_MODEL = """
import time
import numpy as np, steinray as sr

def model(pause):
    def forward(p):
        time.sleep(pause)
        return p["a"][:, None] * np.exp(-p["k"][:, None] * np.arange(5))

    prior = {"a": "normal(2, 1)", "k": "lognormal(0, 1)"}
    return sr.InverseProblem(forward, [2.1, 1.1, 0.8, 0.3, 0.3], prior, 0.1, vectorized=True)
"""
_SETTINGS = {"workers": 1, "particles": 64, "min_ess": 300}
_STAGES = ("start", "transport", "verify")


@dataclass(frozen=True)
class Report:
    jobs: int
    same_draws: int
    whole_streams: int
    stages: Counter[str]  # where the kills fell


class _Followed:
    """A job, and a client that streams it through every restart."""

    def __init__(self, job: Job) -> None:
        self.job, self.events = job, list[Event]()
        self.reader = threading.Thread(target=lambda: self.events.extend(job.stream()), daemon=True)
        self.reader.start()

    @property
    def stage(self) -> str | None:
        return self.events[-1].stage if self.events else None

    @property
    def ended(self) -> bool:
        return not self.reader.is_alive()

    def saw_each_event_once(self) -> bool:
        self.reader.join(60)
        steps = [(event.rounds, _STAGES.index(event.stage)) for event in self.events if event.type == "progress"]
        in_order = [event.id for event in self.events] == list(range(1, self.job.info()["last_event_id"] + 1))
        return in_order and steps == sorted(set(steps)) and self.events == list(self.job.stream())


def measure(service: Service, *, kills: int, seed: int) -> Report:
    rng, followed, stages = np.random.default_rng(seed), list[_Followed](), Counter[str]()

    def live() -> list[_Followed]:
        return [one for one in followed if not one.ended]

    for _ in range(kills):
        while len(live()) < 2:
            job = service.client.submit(python_model(_MODEL, pause=0.04), seed=len(followed), **_SETTINGS)
            followed.append(_Followed(job))
        # Chosen by events and not by the clock, so that kills reach every stage on a slow machine too.
        first = live()[0]
        wanted = len(first.events) + rng.integers(16)
        until(lambda first=first, wanted=wanted: len(first.events) >= wanted or first.ended)
        time.sleep(rng.uniform(0, 0.2))
        stages[first.stage if first.stage and not first.ended else "between jobs"] += 1
        service.stop(signal.SIGKILL)
        if rng.random() < 0.2:  # and once more, while it starts
            service.launch()
            time.sleep(rng.uniform(0, 6))
            service.stop(signal.SIGKILL)
            stages["starting up"] += 1
        service.start()
    same = 0
    for number, one in enumerate(followed):
        with contextlib.suppress(AssertionError):
            result = one.job.result(timeout=600)
            unbroken = service.client.submit(python_model(_MODEL, pause=0), seed=number, **_SETTINGS).result(600)
            np.testing.assert_equal(result.draws, unbroken.draws)
            assert (result.stats.model_calls, result.verdict) == (unbroken.stats.model_calls, unbroken.verdict)
            same += 1
    return Report(len(followed), same, sum(one.saw_each_event_once() for one in followed), stages)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), "--cpus", "1") as service:
        report = measure(service, **vars(options))
    where = ", ".join(f"{count} {stage}" for stage, count in report.stages.most_common())
    print("| kills | jobs accepted | same draws as an unbroken run | streams with each event once, in order |")
    print("| --- | --- | --- | --- |")
    print(f"| {report.stages.total()}: {where} | {report.jobs} | {report.same_draws} | {report.whole_streams} |")
    return int(not report.jobs == report.same_draws == report.whole_streams)


if __name__ == "__main__":
    raise SystemExit(main())
