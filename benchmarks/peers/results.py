"""The recorded runs of one sampler on one case, taken together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import median
from typing import TypeAlias

from benchmarks.peers import record
from benchmarks.peers.record import Record
from benchmarks.peers.samplers import SAMPLERS, Sampler

Cost: TypeAlias = Callable[[Record], float]


def rounds(run: Record) -> int:
    return run.rounds


def calls(run: Record) -> int:
    return run.calls


def time_on(workers: int) -> Cost:
    return lambda run: run.time(workers)


@dataclass(frozen=True)
class Row:
    sampler: Sampler
    runs: list[Record]

    def median(self, cost: Cost) -> float:
        return median(map(cost, self.runs))

    @property
    def own_seconds(self) -> float | None:
        """The median over the runs that recorded it."""
        timed = [run.own_seconds for run in self.runs if run.own_seconds is not None]
        return median(timed) if timed else None

    @property
    def good(self) -> int:
        return sum(run.good for run in self.runs)

    @property
    def capped(self) -> int:
        return sum(not run.finished for run in self.runs)

    @property
    def competes(self) -> bool:
        """A peer can be the best unless most of its runs were wrong. A capped cost is a lower bound."""
        return self.sampler.peer and 2 * sum(run.accurate for run in self.runs) >= len(self.runs)

    @property
    def helped(self) -> bool:
        return self.runs[0].helped

    @property
    def title(self) -> str:
        return self.sampler.title + " †" * self.helped


# By case, then by sampler. Whatever has not been run is absent.
Results: TypeAlias = dict[str, dict[str, Row]]


def gather(cases: Iterable[str]) -> Results:
    results: Results = {}
    for case in cases:
        for name, sampler in SAMPLERS.items():
            if runs := record.kept(case, name):
                results.setdefault(case, {})[name] = Row(sampler, runs)
    return results


def best(rows: Iterable[Row], cost: Cost) -> Row | None:
    return min((row for row in rows if row.competes), key=lambda row: row.median(cost), default=None)
