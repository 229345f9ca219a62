"""The picture of a fit: the data in the posterior's bands, over the residuals."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steinray._errors import printable
from steinray._results.fit import Fit, Panel, panels_of
from steinray._types import Array

COLOUR = "#2563a8"
PANEL_INCHES = 5.4, 4.4
_MARKERS = {0: ("o", "data"), -1: ("v", "at or below"), 1: ("^", "at or above")}
_MOST_TICKS, _MOST_CHARACTERS = 12, 60
_USUAL_RESIDUAL = 2  # sds, within which 95% should lie


def label(text: str) -> str:
    """A user's words, short enough for an axis, and with nothing that matplotlib would read as mathematics."""
    text = printable(text)
    return (text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 1]}…").replace("$", r"\$")


def _bands(axis: Any, panel: Panel, x: Array) -> None:
    for band, alpha, name in ((panel.noisy_band, 0.15, "90% of new data"), (panel.band, 0.4, "90% of the model")):
        if band is not None and panel.joined:
            axis.fill_between(x, *band, color=COLOUR, alpha=alpha, linewidth=0, label=name)
        elif band is not None:
            axis.vlines(x, *band, color=COLOUR, alpha=alpha, linewidth=min(10, max(1, 200 / len(x))), label=name)
    if panel.median is not None:
        name = "best point" if panel.band is None else "median"
        axis.plot(x, panel.median, "-" if panel.joined else "_", color=COLOUR, label=name)


def draw_panel(figure: Any, panel: Panel, *, log: bool = False) -> None:
    """On a whole figure or subfigure."""
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    named = panel.x.dtype.kind == "O"
    x, size = np.arange(len(panel.x)) if named else panel.x, 4 if len(panel.x) < 200 else 2
    _bands(above, panel, x)
    for side, (marker, name) in _MARKERS.items():
        if (own := panel.censored == side).any():
            above.plot(x[own], panel.data[own], marker, color="black", markersize=size, label=name)
            if panel.residuals is not None:
                below.plot(x[own], panel.residuals[own], marker, color="black", markersize=size)
    below.axhspan(-_USUAL_RESIDUAL, _USUAL_RESIDUAL, color="grey", alpha=0.12, linewidth=0)
    below.axhline(0, color="grey", linewidth=0.8)
    above.set(title=label(panel.title), ylabel=label(panel.y_name), yscale="log" if log else "linear")
    below.set(xlabel=label(panel.x_name), ylabel="residual (sds)")
    if named:
        step = math.ceil(len(x) / _MOST_TICKS)
        below.set_xticks(x[::step], list(map(label, panel.x[::step])), rotation=30, ha="right")
    elif x.dtype.kind in "iu":
        below.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif x.dtype.kind == "M":
        below.tick_params("x", labelrotation=30)
    for axis in (above, below):
        axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")


def figure_of(fit: Fit, *, log: bool) -> Figure:
    import matplotlib.pyplot as plt  # it may start a window system, which a service that writes a report must not

    panels, notes = panels_of(fit)
    columns = min(3, math.ceil(math.sqrt(len(panels))))
    rows, (width, height) = math.ceil(len(panels) / columns), PANEL_INCHES
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    for panel, part in zip(panels, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        draw_panel(part, panel, log=log)
    if notes:
        figure.suptitle(" ".join(notes), fontsize="small", wrap=True)
    return figure
