"""Aristoff and Bangerth's benchmark (SIAM Review 65, 2023): 64 coefficients of Poisson's equation, from 169 values.

It has bilinear elements on a 32 × 32 mesh. Each coefficient is constant on a block of 4 × 4 cells, so the nodes inside
the blocks are eliminated once and for all, and a call solves only for those on the blocks' edges.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.linalg import cho_solve_banded, cholesky_banded

import steinray as sr
from benchmarks.cases import FOLDER

_CELLS, _BLOCKS, _SOURCE = 32, 8, 10
_SIDE = _CELLS // _BLOCKS


def _block_stiffness(block: int) -> Any:
    """Over the nodes that are not on the square's edge, with x running fastest."""

    def along(index: int, cell: Any) -> Any:
        matrix = np.zeros((_CELLS + 1, _CELLS + 1))
        for k in range(index * _SIDE, (index + 1) * _SIDE):
            matrix[k : k + 2, k : k + 2] += cell
        return sparse.csr_array(matrix[1:-1, 1:-1])

    (iy, ix), slope, mass = divmod(block, _BLOCKS), np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    return sparse.kron(along(iy, mass), along(ix, slope)) + sparse.kron(along(iy, slope), along(ix, mass))


class Poisson:
    def __init__(self) -> None:
        iy, ix = np.divmod(np.arange((_CELLS - 1) ** 2), _CELLS - 1) + np.ones((2, 1), int)
        inner, parts = (ix % _SIDE > 0) & (iy % _SIDE > 0), [_block_stiffness(k) for k in range(_BLOCKS**2)]
        unit, load = sum(parts).toarray(), np.full(len(ix), _SOURCE / _CELLS**2)
        extension, bubbles = np.eye(len(ix))[:, ~inner], np.zeros(len(ix))
        extension[inner] = -np.linalg.solve(unit[inner][:, inner], unit[inner][:, ~inner])
        bubbles[inner] = np.linalg.solve(unit[inner][:, inner], load[inner])
        hats = np.maximum(0, 1 - abs(np.arange(1, 14)[:, None] * _CELLS / 14 - np.arange(1, _CELLS)))
        sensors = np.einsum("ix,jy->ijyx", hats, hats).reshape(169, -1)
        in_block = (ix // _SIDE + _BLOCKS * (iy // _SIDE))[:, None] == np.arange(_BLOCKS**2)
        self._load, self._of_edges = load @ extension, sparse.csr_array(sensors @ extension)
        self._of_bubbles, thin = sensors * bubbles @ in_block, sparse.csr_array(extension)
        condensed = [(thin.T @ part @ thin).tocoo() for part in parts]
        self._width, n = max(int((each.row - each.col).max()) for each in condensed), len(self._load)
        self._stacked, bands = sparse.vstack(condensed, "csr"), []
        for each in map(sparse.tril, condensed):
            bands.append(sparse.coo_array((each.data, (each.row - each.col, each.col)), (self._width + 1, n)))
        self._bands = sparse.hstack([each.reshape(-1, 1) for each in bands], "csr")

    def _solved(self, theta: Any) -> tuple[Any, Any]:
        factor = cholesky_banded((self._bands @ theta).reshape(self._width + 1, -1), lower=True), True
        return factor, cho_solve_banded(factor, self._load)

    def forward(self, p: Any) -> Any:
        return self._of_edges @ self._solved(p["theta"])[1] + self._of_bubbles @ (1 / p["theta"])

    def jacobian(self, p: Any) -> Any:
        factor, u = self._solved(p["theta"])
        changes = cho_solve_banded(factor, (self._stacked @ u).reshape(_BLOCKS**2, -1).T, check_finite=False)
        return -(self._of_edges @ changes) - self._of_bubbles / p["theta"] ** 2


def aristoff_bangerth() -> Any:
    solver, data = Poisson(), np.loadtxt(FOLDER / "aristoff_bangerth" / "measurements.txt")
    prior = {"theta": stats.lognorm(np.full(_BLOCKS**2, 2), scale=np.exp(4))}
    return sr.InverseProblem(solver.forward, data, prior, 0.05, jacobian=solver.jacobian)


def relative_errors(theta: Any) -> Any:
    """Of the draws' means. Two of the published ones should mirror each other and do not, so they are left out."""
    published = pd.read_csv(FOLDER / "aristoff_bangerth" / "posterior_means.csv")["mean"].to_numpy()
    return np.delete(theta.mean(0) / published - 1, [1, 8])


_MOST_POINTS = 10**6  # each is a call for the outputs, and one for the Jacobian


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--min-ess", type=int, default=1000)
    budget = {"max_model_calls": 2 * _MOST_POINTS, "max_rounds": _MOST_POINTS // 100}
    result = sr.sample(aristoff_bangerth(), progress=False, **vars(parser.parse_args()), **budget)
    errors = relative_errors(result.draws["theta"])
    print(result.verdict, result.stats, sep="\n")
    print(f"Relative errors of the means: median {np.median(abs(errors)):.1%}, 2-norm {np.linalg.norm(errors):.2f}")
    return int(result.verdict.status != "verified")


if __name__ == "__main__":
    raise SystemExit(main())
