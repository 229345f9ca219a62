"""What one run spent and how near it came, and the folder that keeps it."""

import itertools
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np

from benchmarks import cases
from benchmarks.peers.problem import Problem
from steinray._types import Array

FOLDER = Path(__file__).resolve().parents[2] / "out" / "peers"
VALUE, GRADIENT, HESSIAN = range(3)


@dataclass(frozen=True)
class Outcome:
    """What a sampler returns."""

    rounds: list[tuple[int, int]]  # of each: its points, and the highest derivative taken at them
    draws: dict[str, Array]
    finished: bool  # verified, or with enough effective draws, and not ended by a cap
    helped: bool


@dataclass(frozen=True)
class Record:
    batches: list[list[int]]  # points, highest derivative, and the number of such rounds
    prices: list[int]
    mean_error: float
    sd_error: float
    finished: bool
    helped: bool
    version: str

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome, version: str) -> Self:
        groups = itertools.groupby(sorted(outcome.rounds))
        batches = [[int(points), int(order), len(list(same))] for (points, order), same in groups if points]
        errors = np.nan_to_num(cases.errors(problem.case, outcome.draws), nan=np.inf, posinf=np.inf).tolist()
        return cls(batches, problem.prices, *errors, outcome.finished, outcome.helped, version)

    @property
    def rounds(self) -> int:
        return sum(repeats for _, _, repeats in self.batches)

    @property
    def calls(self) -> int:
        """With every derivative taken by finite differences."""
        return self.time(1)

    @property
    def good(self) -> bool:
        return self.finished and max(self.mean_error, self.sd_error) <= 0.1

    def points(self, derivative: int) -> int:
        """The points at which this derivative was taken."""
        return sum(points * repeats for points, order, repeats in self.batches if order >= derivative)

    def time(self, workers: int) -> int:
        """Modelled, in model calls. A point and its differences stay on one worker."""
        return sum(-(-points // workers) * self.prices[order] * repeats for points, order, repeats in self.batches)


def _path(case: str, sampler: str, seed: int | str) -> Path:
    return FOLDER / f"{case}.{sampler}.{seed}.json"


def has(case: str, sampler: str, seed: int) -> bool:
    return _path(case, sampler, seed).exists()


def save(case: str, sampler: str, seed: int, record: Record) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = _path(case, sampler, seed)
    path.with_suffix(".part").write_text(json.dumps(asdict(record)))
    path.with_suffix(".part").replace(path)


def kept(case: str, sampler: str) -> list[Record]:
    return [Record(**json.loads(path.read_text())) for path in sorted(FOLDER.glob(_path(case, sampler, "*").name))]


def forget(case: str, sampler: str) -> None:
    """Every seed, so that no row mixes old runs with new."""
    for path in FOLDER.glob(_path(case, sampler, "*").name):
        path.unlink()
