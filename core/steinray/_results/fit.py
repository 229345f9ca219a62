"""A result's data and predictions, and the panels in which they are shown."""

import warnings
from dataclasses import dataclass

import numpy as np

from steinray._models.series import Series
from steinray._types import Array

NO_FIT = (
    "This result holds no data or predictions. Its model has none, or its run was cut short, or it was written by "
    "an earlier steinray."
)
MOST_PANELS = 24
_MOST_POINTS = 2000  # in one panel
_EDGES = (0.05, 0.95)


@dataclass(frozen=True)
class Fit:
    """The series' arrays hold the draws numbered `draws` of each of the first chains, chain by chain.

    With no `draws`, `predicted` holds the best point alone, if anything.
    """

    series: tuple[Series, ...]
    draws: Array

    def by_chain(self, array: Array) -> Array:
        return array.reshape(-1, len(self.draws), array.shape[1])

    @property
    def shortcoming(self) -> str | None:
        if len(self.draws):
            return None
        what = "only the best point's prediction" if self.series[0].predicted is not None else "no prediction"
        return (
            f"This result holds {what}, so it has no band and no leave-one-out score. A run keeps more if it has "
            "reached its draws, and its simulator has at most 500 observations. sr.predict can make them."
        )


@dataclass(frozen=True)
class Panel:
    """One group of one output, in order of x. Each band is (2, m), and holds 90%."""

    title: str
    x_name: str
    y_name: str
    joined: bool  # x is a quantity, so a line through the predictions means something
    x: Array
    data: Array
    censored: Array
    residuals: Array | None
    median: Array | None
    band: Array | None  # of the model
    noisy_band: Array | None  # of new data


def _quantiles(draws: Array | None, rows: Array, at: float | tuple[float, float], fewest: int) -> Array | None:
    if draws is None or len(draws) < fewest:
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a column may be all NaN
        return np.nanquantile(draws[:, rows], at, axis=0)


def _panel(series: Series, title: str, rows: Array) -> Panel:
    design, count = series.design, len(rows)
    x = np.arange(len(series.data)) if design.x is None else design.x
    ordered = x.dtype.kind in "iufM"
    if x.dtype.kind == "f" and not np.isfinite(x[rows]).all():  # such as the time of a steady state
        x, ordered = np.array([f"{each:g}" for each in x], object), False
    rows = rows[np.argsort(x[rows], kind="stable")] if ordered else rows
    if count > _MOST_POINTS:
        rows = rows[np.linspace(0, count - 1, _MOST_POINTS).astype(int)]
        title = f"{title} ({_MOST_POINTS:,} of {count:,} observations)".lstrip()
    return Panel(
        title=title,
        x_name=design.x_name or ("observation" if design.x is None else ""),
        y_name=series.name,
        joined=ordered and design.x is not None and len(np.unique(x[rows])) > 1,
        x=x[rows] if ordered else np.array([str(each) for each in x[rows]], object),
        data=series.data[rows],
        censored=np.zeros(len(rows)) if series.censored is None else series.censored[rows],
        residuals=None if series.residuals is None else series.residuals[rows],
        median=_quantiles(series.predicted, rows, 0.5, 1),
        band=_quantiles(series.predicted, rows, _EDGES, 2),
        noisy_band=_quantiles(series.replicated, rows, _EDGES, 2),
    )


def panels_of(fit: Fit) -> tuple[list[Panel], list[str]]:
    """The first panels, and sentences on what they leave out."""
    parts = []
    for series in fit.series:
        groups = np.full(len(series.data), "") if series.design.groups is None else series.design.groups
        for group in dict.fromkeys(groups):
            title = ": ".join(filter(None, [series.name * (len(fit.series) > 1), str(group)]))
            parts.append((series, title, np.flatnonzero(groups == group)))
    cut = f"These are the first {MOST_PANELS} of {len(parts):,} panels." if len(parts) > MOST_PANELS else None
    return [_panel(*part) for part in parts[:MOST_PANELS]], list(filter(None, [fit.shortcoming, cut]))
