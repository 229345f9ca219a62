"""The report's pictures, each as the address of an image that holds its own bytes."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steinray._results.fit import Panel
from steinray._results.fit_plot import COLOUR, PANEL_INCHES, draw_panel, label
from steinray._types import Array

_drawing = threading.Lock()  # matplotlib is not safe across threads
_BINS = 40
_MARGIN = 0.35  # of the posterior's range, on each side, so that the prior's shape shows


def _picture(inches: tuple[float, float], draw: Callable[[Figure], None]) -> str:
    content = io.BytesIO()
    with _drawing, warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        draw(figure := Figure(figsize=inches, layout="constrained"))
        figure.savefig(content, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def of_panel(panel: Panel) -> str:
    return _picture(PANEL_INCHES, partial(draw_panel, panel=panel))


def _marginal(name: str, draws: Array, prior: Array | None, figure: Figure) -> None:
    axis, (low, high) = figure.subplots(), np.quantile(draws, [0.002, 0.998])
    margin = _MARGIN * max(high - low, 1e-9 * abs(high)) or 1
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    axis.stairs(np.histogram(draws, edges)[0] / len(draws), edges, fill=True, color=COLOUR, alpha=0.75)
    if prior is not None:
        below = np.interp(edges, np.sort(prior), (np.arange(len(prior)) + 0.5) / len(prior))
        axis.plot((edges[1:] + edges[:-1]) / 2, np.diff(below), color="#c2570c", clip_on=False, zorder=3)
    axis.set(xlabel=label(name), yticks=[])
    axis.xaxis.set_major_locator(MaxNLocator(3))
    axis.spines[["top", "right", "left"]].set_visible(False)


def of_marginal(name: str, draws: Array, prior: Array | None) -> str:
    """The posterior's histogram, and the prior's density on the same scale. The draws must be finite."""
    return _picture((2.6, 1.8), partial(_marginal, name, draws, prior))
