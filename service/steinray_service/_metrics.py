"""Prometheus metrics."""

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, generate_latest

from steinray._jobs.wire import JobState


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.rounds = Counter("steinray_rounds", "Rounds of model evaluation.", registry=registry)
        self.model_calls = Counter("steinray_model_calls", "Model calls.", registry=registry)
        self.failed_calls = Counter("steinray_failed_calls", "Model calls that failed.", registry=registry)
        self.lost_actors = Counter("steinray_lost_actors", "Actors that died and were replaced.", registry=registry)
        self.verdicts = Counter("steinray_verdicts", "Results, by verdict.", ["status"], registry=registry)
        self._jobs = Gauge("steinray_jobs", "Jobs in the store, by state.", ["state"], registry=registry)
        self._actors = Gauge("steinray_actors", "Actors that jobs hold.", registry=registry)
        self._streams = Gauge("steinray_open_streams", "Open event streams.", registry=registry)

    def render(self, *, jobs: dict[str, int], actors: int, streams: int) -> bytes:
        for state in get_args(JobState):
            self._jobs.labels(state).set(jobs.get(state, 0))
        self._actors.set(actors)
        self._streams.set(streams)
        return generate_latest(self._registry)
