"""What one run spent and how near it came, and the folder that keeps it."""

import fcntl
import json
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np

from benchmarks import cases
from benchmarks.peers.problem import Problem
from steinray._types import Array

FOLDER = Path(__file__).resolve().parent / "runs"
VALUE, GRADIENT, HESSIAN = range(3)


@dataclass(frozen=True)
class Outcome:
    """What a sampler returns."""

    # Of each: its points, the highest derivative taken at them, and its calls. Without those, it is priced by `prices`.
    rounds: Sequence[tuple[int, int] | tuple[int, int, int]]
    draws: dict[str, Array]
    finished: bool  # verified, or with enough effective draws, and not ended by a cap
    helped: bool
    own_seconds: float | None = None  # of CPU, outside the model


@dataclass(frozen=True)
class Record:
    batches: list[list[int]]  # points, highest derivative, the number of such rounds, and the calls of one if counted
    prices: list[int]
    mean_error: float
    sd_error: float
    finished: bool
    helped: bool
    version: str
    own_seconds: float | None = None

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome, version: str) -> Self:
        groups = sorted(Counter(tuple(map(int, each)) for each in outcome.rounds).items())
        batches = [[points, order, repeats, *calls] for (points, order, *calls), repeats in groups if points]
        mean, sd = np.nan_to_num(cases.errors(problem.reference, outcome.draws), nan=np.inf, posinf=np.inf).tolist()
        return cls(batches, problem.prices, mean, sd, outcome.finished, outcome.helped, version, outcome.own_seconds)

    @property
    def rounds(self) -> int:
        return sum(repeats for _, _, repeats, *_ in self.batches)

    @property
    def calls(self) -> int:
        """With every derivative taken by finite differences."""
        return self.time(1)

    @property
    def accurate(self) -> bool:
        return max(self.mean_error, self.sd_error) <= 0.1

    @property
    def good(self) -> bool:
        return self.finished and self.accurate

    def points(self, derivative: int) -> int:
        """The points at which this derivative was taken."""
        return sum(points * repeats for points, order, repeats, *_ in self.batches if order >= derivative)

    def time(self, workers: int) -> int:
        """Modelled, in model calls. A point and its differences stay on one worker.

        The calls of a round that were counted are shared equally between its points.
        """
        total = 0
        for points, order, repeats, *counted in self.batches:
            calls = counted[0] if counted else points * self.prices[order]
            total += repeats * math.ceil(math.ceil(points / workers) * calls / points)
        return total


def _read(sampler: str) -> dict[tuple[str, int], Record]:
    path = FOLDER / f"{sampler}.jsonl"
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(row["case"], row["seed"]): Record(**row["run"]) for row in rows}


@contextmanager
def _locked() -> Iterator[None]:
    """For a change to a file, so that processes which run different cases lose none of each other's records."""
    FOLDER.mkdir(exist_ok=True)
    folder = os.open(FOLDER, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def _write(sampler: str, runs: dict[tuple[str, int], Record]) -> None:
    rows = [{"case": case, "seed": seed, "run": asdict(runs[case, seed])} for case, seed in sorted(runs)]
    part = FOLDER / f"{sampler}.part"
    part.write_text("".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows))
    part.replace(part.with_suffix(".jsonl"))


def has(case: str, sampler: str, seed: int) -> bool:
    return (case, seed) in _read(sampler)


def save(case: str, sampler: str, seed: int, record: Record) -> None:
    with _locked():
        _write(sampler, _read(sampler) | {(case, seed): record})


def kept(case: str, sampler: str) -> list[Record]:
    return [run for (name, _), run in _read(sampler).items() if name == case]


def forget(case: str, sampler: str) -> None:
    """Every seed, so that no row mixes old runs with new."""
    with _locked():
        _write(sampler, {key: run for key, run in _read(sampler).items() if key[0] != case})
