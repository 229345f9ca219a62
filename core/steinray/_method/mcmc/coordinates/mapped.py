"""The density that a change of coordinates makes of the posterior. The chains are exact under any, however wrong."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from steinray._method.evaluation.density import Altered, Density
from steinray._method.mcmc.coordinates.stretch import Stretch
from steinray._method.mcmc.coordinates.warp import Warp
from steinray._models.base import Order, Points
from steinray._types import Array

Map: TypeAlias = Warp | Stretch


@dataclass(frozen=True)
class WarpedDensity(Altered):
    """The posterior of z, as a `Density`."""

    warp: Map

    def points(self, x: Array, order: Order) -> Points:
        original = self.warp.inverse(x)
        original[~np.isfinite(original).all(1)] = np.nan
        return self.warp.warped(self.density.points(original, order), x)


def through(warp: Map | None, density: Density) -> Density:
    return WarpedDensity(density, warp) if warp else density
