"""The double banana and the conditioned diffusion, with 1,000 particles, at equal CPU time."""

import json
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import steinray as sr
from benchmarks.cases import FOLDER
from benchmarks.paper.common import ALGORITHMS, FROM_PRIOR, banana, row
from steinray._builtins.diffusion import path
from steinray._memory import machine_memory
from steinray._method.run import Run
from steinray._pool import LocalWorkers
from steinray._settings import Settings

MARKS = (10, 50)  # iterations of SVN-H, whose CPU time the others are given


def race(model: Any) -> dict[str, list[tuple[int, np.ndarray]]]:
    """For each algorithm and each mark: the iterations done, and the particles."""
    budgets: list[float] = []
    reached: dict[str, list[tuple[int, np.ndarray]]] = {}
    for name, variant in ALGORITHMS.items():
        settings = Settings(particles=1000, max_iterations=10**6, max_rounds=10**7, **FROM_PRIOR, **variant)
        run, began, reached[name] = (
            Run(LocalWorkers(model, settings), settings, memory=machine_memory()),
            time.process_time(),
            [],
        )
        for k, mark in enumerate(MARKS):
            while run.state.iteration < mark if name == "SVN-H" else time.process_time() - began < budgets[k]:
                run.step()
            budgets.append(time.process_time() - began)
            reached[name].append((run.state.iteration, np.array(run.state.latest)))
    return reached


def _panels() -> Any:
    return plt.subplots(len(MARKS), len(ALGORITHMS), figsize=(13, 5.2), sharex=True, sharey=True, layout="constrained")


def _banana(figures: Path) -> None:
    plane, (figure, axes) = banana(), _panels()
    row(
        ["double banana", *(f"{what} at {mark}" for mark in MARKS for what in ("iterations", "error")), "upper ridge"],
        header=True,
    )
    for column, (name, marks) in zip(axes.T, race(sr.examples.double_banana()).items(), strict=True):
        cells = []
        for axis, (iterations, x) in zip(column, marks, strict=True):
            plane.draw(axis, x, f"{name}, {iterations} iterations")
            cells += [iterations, f"{plane.error(x):.4f}"]
        row([name, *cells, f"{np.mean(x[:, 1] > x[:, 0] ** 2):.3f}"])
    figure.savefig(figures / "banana.png", dpi=70)


def _path_errors(w: np.ndarray, reference: dict[str, np.ndarray]) -> tuple[float, float]:
    """Over the 100 times, the worst error of the path's mean and of its band's ends, in reference sds."""
    u = path(w)
    band = np.quantile(u, [0.05, 0.95], axis=0) - [reference["q05"], reference["q95"]]
    return float(np.max(abs(u.mean(0) - reference["mean"]) / reference["sd"])), float(
        np.max(abs(band) / reference["sd"])
    )


def _diffusion(figures: Path) -> bool:
    entries = json.loads((FOLDER / "diffusion" / "reference.json").read_text())["u"]
    reference, t, model = (
        {k: np.array(v) for k, v in entries.items()},
        np.arange(1, 101) / 100,
        sr.examples.conditioned_diffusion(),
    )
    figure, axes = _panels()
    row(["diffusion", *(f"{what} at {mark}" for mark in MARKS for what in ("iterations", "mean", "band"))], header=True)
    for column, (name, marks) in zip(axes.T, race(model).items(), strict=True):
        cells = []
        for axis, (iterations, w) in zip(column, marks, strict=True):
            axis.fill_between(t, *np.quantile(path(w), [0.05, 0.95], axis=0), color="#2563a8", alpha=0.3, linewidth=0)
            axis.plot(t, path(w).mean(0), color="#2563a8")
            axis.plot(t, np.transpose([reference[key] for key in ("q05", "mean", "q95")]), "k--", linewidth=0.6)
            axis.set(title=f"{name}, {iterations} iterations", xlabel="t", ylabel="u", ylim=(-1.7, 0.5))
            axis.label_outer()
            cells += [iterations, *(f"{error:.2f}" for error in _path_errors(w, reference))]
        row([name, *cells])
    figure.savefig(figures / "diffusion.png", dpi=70)
    result = sr.sample(model, seed=0, progress=False)
    mean, band = _path_errors(result.draws["x"], reference)
    print(f"\nWith default settings: {result}. Worst error of the mean {mean:.3f} sd, of the band {band:.3f} sd.")
    return result.verdict.status == "verified" and mean <= 0.1 and band <= 0.2


def run(figures: Path) -> bool:
    _banana(figures)
    return _diffusion(figures)
