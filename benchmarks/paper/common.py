"""What the experiments share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import steinray as sr

ALGORITHMS: dict[str, dict[str, Any]] = {
    "SVN-H": {"scheme": "paper"},
    "SVN-I": {"scheme": "paper", "kernel": "isotropic"},
    "SVGD-H": {"scheme": "paper", "method": "svgd"},
    "SVGD-I": {"scheme": "paper", "method": "svgd", "kernel": "isotropic"},
    "default": {},
}
FROM_PRIOR: dict[str, Any] = {"init": "prior", "verify": False, "tolerance": 0, "seed": 0}


def transported(model: Any, particles: int, iterations: int, **settings: Any) -> np.ndarray:
    result = sr.sample(model, particles=particles, max_iterations=iterations, progress=False, **FROM_PRIOR, **settings)
    return result.particles["x"]


def row(cells: Iterable[Any], *, header: bool = False) -> None:
    cells = list(cells)
    print("\n" * header + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))


class Plane:
    """A posterior in the plane with a standard normal prior and noise 0.3, by quadrature."""

    def __init__(self, forward: Any, observed: float) -> None:
        self.axis = np.linspace(-4, 4, 800)
        self.grid = np.stack(np.meshgrid(self.axis, self.axis), -1).reshape(-1, 2)
        weights = np.exp(-(self.grid**2).sum(1) / 2 - ((forward(*self.grid.T) - observed) / 0.3) ** 2 / 2)
        self.weights = weights / weights.sum()
        self._even = self.grid[np.searchsorted(np.cumsum(self.weights), (np.arange(4000) + 0.5) / 4000)]
        self._spread = cdist(self._even, self._even).mean()

    def error(self, x: np.ndarray) -> float:
        """The energy distance, which is zero only between equal distributions."""
        return float(2 * cdist(x, self._even).mean() - cdist(x, x).mean() - self._spread)

    def draw(self, axis: Any, x: np.ndarray, title: str) -> None:
        axis.contour(self.axis, self.axis, self.weights.reshape(800, 800), levels=4, colors="0.6", linewidths=0.6)
        axis.scatter(*x.T, s=3, color="#2563a8", linewidths=0)
        axis.set(xlim=(-2.5, 2.5), ylim=(-3, 3), title=title, xlabel="x[0]", ylabel="x[1]")
        axis.label_outer()


def banana() -> Plane:
    return Plane(lambda a, b: np.log((1 - a) ** 2 + 100 * (b - a**2) ** 2), np.log(30))
