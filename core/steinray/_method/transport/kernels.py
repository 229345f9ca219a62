"""Kernels. Each gives y = Pz of `Geometry`, from the centred particles x and their whitened form z."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from steinray._method.numerics.metric import DenseMetric
from steinray._models.base import Description
from steinray._settings import Settings
from steinray._types import Array

_MOST_FOR_MEDIAN = 1000  # particles. Half a million distances fix their median well enough


def plain_axes(description: Description) -> Array | None:
    """x @ axes is on the scale that the user wrote, where a correlated prior makes that another one."""
    return None if description.directions is None else np.linalg.inv(description.directions)


def _hessian(x: Array, z: Array, metric: DenseMetric, settings: Settings, description: Description) -> Array:
    """exp(−‖x − x′‖²_M / 2h), with h = d unless `bandwidth` sets it."""
    return z / (settings.bandwidth or z.shape[1])


def _isotropic(x: Array, z: Array, metric: DenseMetric, settings: Settings, description: Description) -> Array:
    """exp(−log n · ‖x − x′‖² / med²), with med the median distance between particles."""
    axes = plain_axes(description)
    plain = x if axes is None else x @ axes
    y = plain * 2 * np.log(len(x)) / np.median(pdist(plain[:_MOST_FOR_MEDIAN])) ** 2
    return metric.whiten_gradient(y if axes is None else y @ axes.T)


@dataclass(frozen=True)
class Kernel:
    gradient_factor: Callable[[Array, Array, DenseMetric, Settings, Description], Array]
    needs_curvature: bool


KERNELS = {"hessian": Kernel(_hessian, True), "isotropic": Kernel(_isotropic, False)}
