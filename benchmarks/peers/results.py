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


@dataclass(frozen=True)
class Row:
    sampler: Sampler
    runs: list[Record]

    def median(self, cost: Cost) -> float:
        return median(map(cost, self.runs))

    @property
    def good(self) -> int:
        return sum(run.good for run in self.runs)

    @property
    def capped(self) -> int:
        return sum(not run.finished for run in self.runs)

    @property
    def competes(self) -> bool:
        """A peer can be the best unless most of its runs ended, and were wrong. A capped cost is a lower bound."""
        return self.sampler.peer and 2 * (self.good + self.capped) >= len(self.runs)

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
