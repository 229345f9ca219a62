"""The full Newton system beside its approximations, with 100 particles and 20 iterations."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import steinray as sr
from benchmarks.paper.common import Plane, banana, row, transported

SOLVERS = ("full", "cg", "block", "block_cg")


def run(figures: Path) -> bool:
    problems = {"double_banana": banana(), "nonlinear_regression": Plane(lambda a, b: a**3 + b, 1)}
    figure, axes = plt.subplots(2, len(SOLVERS), figsize=(10.4, 5.2), sharex=True, sharey=True, layout="constrained")
    row(["energy distance", "prior draws", *(f"`{solver}`" for solver in SOLVERS), "100 exact draws"], header=True)
    improved = True
    for line, (name, plane) in zip(axes, problems.items(), strict=True):
        model, rng = getattr(sr.examples, name)(), np.random.default_rng(0)
        errors = [plane.error(transported(model, 100, 0))]
        for axis, solver in zip(line, SOLVERS, strict=True):
            x = transported(model, 100, 20, scheme="paper", solver=solver)
            plane.draw(axis, x, solver)
            errors.append(plane.error(x))
        exact = np.mean([plane.error(x) for x in rng.choice(plane.grid, (20, 100), p=plane.weights)])
        row([f"`{name}`", *(f"{error:.4f}" for error in (*errors, exact))])
        improved &= max(errors[1:]) < errors[0]
    figure.savefig(figures / "solvers.png", dpi=70)
    return improved
