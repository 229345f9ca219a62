"""Interrupts jobs at random moments: on a service, and in a local run with a store.

It exits with 1 if anything is lost or changed, or if an interruption repeats more calls than were under way,
plus one second's worth. Run it from the repository's root, with the `dev` extra installed.
"""

import argparse
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import steinray as sr
from steinray_client import Event, Job
from tests.harness import STEINRAY, Service, end_all, until

_MODEL = """
import time
import numpy as np, steinray as sr

def forward(p):
    with open({log!r}, "ab", buffering=0) as log:
        log.write(np.array([p["a"], p["k"]]).tobytes())
    time.sleep({pause})
    return p["a"] * np.exp(-p["k"] * np.arange(5))

model = sr.InverseProblem(forward, [2.1, 1.1, 0.8, 0.3, 0.3], {{"a": "normal(2, 1)", "k": "lognormal(0, 1)"}}, 0.1)
"""
_SETTINGS: dict[str, Any] = {"workers": 1, "particles": 32, "min_ess": 200}
_PAUSE = 0.02  # seconds for a call
_ALLOWED = 1 + round(1 / _PAUSE)  # repeats for each interruption
_STAGES = ("start", "transport", "verify")


@dataclass
class Report:
    jobs: int = 0
    same_draws: int = 0  # with the same verdict, and with `model_calls` equal to the distinct calls that were logged
    whole_streams: int = 0
    repeats: list[int] = field(default_factory=list)  # the calls that were made twice, after each interruption
    interruptions: Counter[str] = field(default_factory=Counter)

    @property
    def passed(self) -> bool:
        return self.jobs == self.same_draws == self.whole_streams and max(self.repeats) <= _ALLOWED


class _Logged:
    """A model that logs each call as it begins, and the result of an unbroken run of it."""

    def __init__(self, folder: Path, seed: int) -> None:
        # Every other job starts from the prior, which takes the exact path. Only there does transport call the model.
        self.settings = _SETTINGS | {"seed": seed, "init": ("auto", "prior")[seed % 2]}
        self.log, self._marks = folder / f"calls-{seed}", [0]
        self.log.touch()
        self.source, namespace = _MODEL.format(log=str(self.log), pause=_PAUSE), dict[str, Any]()
        exec(_MODEL.format(log=os.devnull, pause=0), namespace)
        self.unbroken = sr.sample(namespace["model"], progress=False, **self.settings | {"workers": None})

    def calls(self) -> list[complex]:
        return np.fromfile(self.log, complex).tolist()

    def wait_for_more(self, rng: np.random.Generator, ended: Any) -> None:
        """Chosen by calls and not by the clock, so that interruptions reach every stage on a slow machine too."""
        wanted = len(self.calls()) + rng.integers(1, self.unbroken.stats.model_calls // 3)
        until(lambda: len(self.calls()) >= wanted or ended(), 300)
        time.sleep(rng.uniform(0, 0.1))

    def mark(self) -> None:
        self._marks.append(len(self.calls()))

    def add_to(self, report: Report, result: sr.Result) -> None:
        calls, expected = self.calls(), self.unbroken
        repeats = [mark - len(set(calls[:mark])) for mark in (*self._marks[1:], len(calls))]
        report.repeats += np.diff([0, *repeats]).tolist()
        same = all(np.array_equal(draws, expected.draws[name]) for name, draws in result.draws.items())
        counted = result.stats.model_calls == expected.stats.model_calls == len(set(calls))
        report.jobs += 1
        report.same_draws += same and counted and result.verdict.status == expected.verdict.status


class _Followed:
    """A client that streams a job through every restart."""

    def __init__(self, job: Job) -> None:
        self.job, self.events = job, list[Event]()
        self.reader = threading.Thread(target=lambda: self.events.extend(job.stream()), daemon=True)
        self.reader.start()

    def saw_each_event_once(self) -> bool:
        """A cancel may end the stream early, so it is compared with the replay as far as it goes."""
        self.reader.join(60)
        replay = list(self.job.stream())
        steps = [(_STAGES.index(e.stage), e.rounds, e.iteration, e.model_calls) for e in replay if e.type == "progress"]
        in_order = [event.id for event in replay] == list(range(1, self.job.info()["last_event_id"] + 1))
        whole = self.events[-1].type == "end" and self.events == replay[: len(self.events)]
        return in_order and whole and steps == sorted(set(steps))


def on_a_service(service: Service, *, interruptions: int, seed: int) -> Report:
    rng, report = np.random.default_rng(seed), Report()
    while report.interruptions.total() < interruptions:
        logged = _Logged(service.data_dir.parent, report.jobs)
        job = service.client.submit({"kind": "python", "source": logged.source}, **logged.settings)
        followed = _Followed(job)
        while report.interruptions.total() < interruptions:
            logged.wait_for_more(rng, lambda job=job: job.state == "succeeded")
            if (info := job.info())["state"] == "succeeded":
                break
            how = ("SIGKILL", "SIGTERM", "cancel")[report.interruptions.total() % 3]
            report.interruptions[f"{how} in {info['progress']['stage']}"] += 1
            if how == "cancel":
                job.cancel()
                until(lambda: not service.metric("steinray_actors"))
                logged.mark()
                job.resume() if job.state == "cancelled" else None
                continue
            service.stop(signal.Signals[how])
            logged.mark()
            if rng.random() < 0.2:  # and once more, while it starts
                service.launch()
                time.sleep(rng.uniform(0, 3))
                service.stop(signal.SIGKILL)
            service.start()
        logged.add_to(report, job.result(timeout=600))
        report.whole_streams += followed.saw_each_event_once()
    return report


def in_a_local_run(folder: Path, *, interruptions: int, seed: int) -> Report:
    rng, report = np.random.default_rng(seed), Report()
    while report.interruptions.total() < interruptions:
        logged, out = _Logged(folder, report.jobs), folder / f"fit-{report.jobs}.nc"
        (folder / "model.py").write_text(logged.source)
        command = [*STEINRAY, "run", "model.py", "--store", f"store-{report.jobs}", "--out", str(out)]
        command += [f"--{name}={value}" for name, value in logged.settings.items()]
        while not out.exists():
            with (folder / "output").open("w") as output:
                process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
            if report.interruptions.total() >= interruptions:
                process.wait(600)
            logged.wait_for_more(rng, lambda process=process: process.poll() is not None)
            if process.poll() is not None:
                assert process.returncode == 0, (folder / "output").read_text()
                break
            descendants = psutil.Process(process.pid).children(recursive=True)
            how = ("SIGKILL", "SIGTERM", "SIGINT")[report.interruptions.total() % 3]
            process.send_signal(signal.Signals[how])
            process.wait(60)
            end_all(descendants)
            logged.mark()
            words = (line.partition(" ")[0] for line in reversed((folder / "output").read_text().splitlines()))
            report.interruptions[f"{how} in {next((word for word in words if word in _STAGES), 'start')}"] += 1
        logged.add_to(report, sr.load(out))
        report.whole_streams += 1
    return report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interruptions", "--kills", type=int, default=30, help="of each kind of run")
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), "--cpus", "1") as service:
        reports = {"service": on_a_service(service, **options)}
    with tempfile.TemporaryDirectory() as folder:
        reports["local"] = in_a_local_run(Path(folder), **options)
    print(f"| run | interruptions | jobs | same draws and calls | repeats after one, of {_ALLOWED} allowed |")
    print("| --- | --- | --- | --- | --- |")
    for name, report in reports.items():
        where = ", ".join(f"{count} {kind}" for kind, count in sorted(report.interruptions.items()))
        repeats = f"median {np.median(report.repeats):g}, most {max(report.repeats)}"
        print(f"| {name} | {report.interruptions.total()}: {where} | {report.jobs} | {report.same_draws} | {repeats} |")
    return int(not all(report.passed for report in reports.values()))


if __name__ == "__main__":
    raise SystemExit(main())
