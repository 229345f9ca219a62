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

FOLDER = Path(__file__).resolve().parent / "runs"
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


def _read(sampler: str) -> dict[tuple[str, int], Record]:
    path = FOLDER / f"{sampler}.jsonl"
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(row["case"], row["seed"]): Record(**row["run"]) for row in rows}


def _write(sampler: str, runs: dict[tuple[str, int], Record]) -> None:
    FOLDER.mkdir(exist_ok=True)
    rows = [{"case": case, "seed": seed, "run": asdict(runs[case, seed])} for case, seed in sorted(runs)]
    part = FOLDER / f"{sampler}.part"
    part.write_text("".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows))
    part.replace(part.with_suffix(".jsonl"))


def has(case: str, sampler: str, seed: int) -> bool:
    return (case, seed) in _read(sampler)


def save(case: str, sampler: str, seed: int, record: Record) -> None:
    _write(sampler, _read(sampler) | {(case, seed): record})


def kept(case: str, sampler: str) -> list[Record]:
    return [run for (name, _), run in _read(sampler).items() if name == case]


def forget(case: str, sampler: str) -> None:
    """Every seed, so that no row mixes old runs with new."""
    _write(sampler, {key: run for key, run in _read(sampler).items() if key[0] != case})
