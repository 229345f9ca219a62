"""The picture of a result: marginals on the diagonal, and pairs below it."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steinray._errors import InputError, suggestion
from steinray._types import Array

_MOST_PANELS, _MOST_POINTS = 8, 4000
_COLOUR = "#2563a8"


def _columns(labels: tuple[str, ...], parameters: list[str] | None) -> list[int]:
    if not parameters:
        return list(range(min(len(labels), _MOST_PANELS)))
    columns = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        found = [i for i, label in enumerate(labels) if label == name or label.startswith(f"{name}[")]
        if not found:
            raise InputError(f"parameters: the result has no {name!r}. {suggestion(name, labels)}")
        columns += found
    return columns


def pairs(labels: tuple[str, ...], flat: Array, status: str, parameters: list[str] | None) -> Figure:
    """`flat` holds the draws, with a column for each label."""
    columns = _columns(labels, parameters)
    flat = flat[:, columns][np.isfinite(flat[:, columns]).all(1)]
    if not len(flat):
        raise InputError("This result has no draws to plot: its budget ran out before the first round ended.")
    k, shown = len(columns), flat[np.linspace(0, len(flat) - 1, min(len(flat), _MOST_POINTS)).astype(int)]
    side = max(4.5, 1.9 * k + 0.8)
    figure, axes = plt.subplots(k, k, figsize=(side, side), sharex="col", squeeze=False, layout="constrained")
    low, high = np.quantile(flat, [0.0005, 0.9995], axis=0)
    margin = np.where(high > low, (high - low) * 0.05, np.maximum(abs(high), 1) * 1e-3)
    limits = np.column_stack([low - margin, high + margin])
    for (row, column), axis in np.ndenumerate(axes):
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_xlim(limits[column])
        axis.xaxis.set_major_locator(MaxNLocator(4))
        if column > row:
            axis.set_visible(False)
        elif column == row:
            axis.hist(flat[:, row], bins=40, range=limits[row], color=_COLOUR, alpha=0.8)
            axis.spines["left"].set_visible(False)
            axis.set_yticks([])
        else:
            axis.scatter(shown[:, column], shown[:, row], s=4, color=_COLOUR, alpha=0.25, linewidths=0)
            axis.set_ylim(limits[row])
            axis.yaxis.set_major_locator(MaxNLocator(4))
            axis.tick_params(labelleft=column == 0)
    for i, column in enumerate(columns):
        axes[-1, i].set_xlabel(labels[column], parse_math=False)
        if i:
            axes[i, 0].set_ylabel(labels[column], parse_math=False)
    part = f", {k} of {len(labels)} parameters" if k < len(labels) else ""
    figure.suptitle(f"Posterior: {status}{part}")
    return figure
