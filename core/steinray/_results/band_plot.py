"""The picture of a prediction: its bands, over the data."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from steinray._errors import InputError
from steinray._models.outputs import Outputs
from steinray._types import Array

_COLOUR = "#2563a8"


@dataclass(frozen=True)
class Bands:
    by_output: dict[Any, Array]  # each (draws, m)
    data: Outputs
    own: bool  # the predictions are of the model's own simulator, so they line up with the data
    noisy: bool


def _positions(field: str, given: Any, key: Any, size: int) -> tuple[Any, Array] | None:
    """An axis's label and values."""
    given = given.get(key) if isinstance(given, Mapping) else given
    if given is None:
        return None
    if np.shape(given) != (size,):
        raise InputError(f"{field} must hold {size} positions, one for each value. Its shape is {np.shape(given)}.")
    return getattr(given, "name", None), np.asarray(given)


def _panel(axis: Any, prediction: Bands, key: Any, x: Any, data_x: Any) -> None:
    draws, observed, own = prediction.by_output[key], prediction.data, prediction.own
    draws = draws.reshape(len(draws), -1)
    size, data = draws.shape[1], observed.data.get(key)
    label, at = _positions("x", x, key, size) or (own and observed.axis(key)) or (None, np.arange(size))
    order = np.arange(size) if at.dtype.kind in "OUS" else np.argsort(at, kind="stable")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a column may be all NaN
        q5, q25, q50, q75, q95 = np.nanquantile(draws[:, order], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    what = "new data" if prediction.noisy else "the model"
    for low, high, alpha, share in ((q5, q95, 0.18, 90), (q25, q75, 0.35, 50)):
        style = {"color": _COLOUR, "alpha": alpha, "label": f"{share}% of {what}"}
        if size > 1:
            axis.fill_between(at[order], low, high, linewidth=0, **style)
        else:
            axis.vlines(at, low, high, linewidth=12, **style)
    axis.plot(at[order], q50, "-" if size > 1 else "_", color=_COLOUR, label="median")
    if data is not None and (placed := _positions("data_x", data_x, key, len(data)) or (own and (label, at))):
        axis.plot(placed[1], data, "o", color="black", markersize=4, label="data")
    axis.set_xlabel("" if label is None else str(label), parse_math=False)
    axis.set_ylabel("" if key is None else str(key), parse_math=False)
    axis.spines[["top", "right"]].set_visible(False)


def draw(prediction: Bands, x: Any, data_x: Any, ax: Any) -> Figure:
    keys = list(prediction.by_output)
    if ax is None:
        ax = plt.subplots(len(keys), figsize=(6.5, 1 + 2.8 * len(keys)), layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(keys):
        raise InputError(f"ax must hold {len(keys)} axes, one for each output, not {len(axes)}.")
    for axis, key in zip(axes, keys, strict=True):
        _panel(axis, prediction, key, x, data_x)
    axes[0].legend(frameon=False)
    return axes[0].figure
