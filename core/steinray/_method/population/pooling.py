"""One result from the runs about several of a population's optima."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._diagnostics.evidence import LogEvidence
from steinray._method.population.state import PopulationRun
from steinray._types import Array


def _sources(mass: Array, places: int) -> Array:
    """The run that fills each place. Each has its share of them, scattered at random."""
    in_order = np.searchsorted(np.cumsum(mass) / mass.sum(), (np.arange(places) + 0.5) / places)
    return np.random.default_rng(0).permutation(in_order)


def _rows_beside(window: Window, first: Window) -> tuple[Array, list[Array]]:
    """A transition for each of the `first` window's, and its predictions wherever that one has any."""
    rows = np.linspace(0, len(window) - 1, len(first)).round().astype(int)
    predicted = np.resize(np.arange(len(window.predicted)), len(first.predicted))
    rows[list(first.predicted_at)] = np.array(window.predicted_at, int)[predicted]
    return rows, [window.predicted[i] for i in predicted]


def pooled(windows: list[Window], mass: Array) -> Window:
    """It is laid out as the first is."""
    first, chains = windows[0], len(windows[0].x[0])
    source = _sources(mass, len(first) * chains).reshape(len(first), chains)
    rows, predicted = zip(*(_rows_beside(window, first) for window in windows), strict=True)

    def mixed(source: Array, options: list[Array]) -> Array:
        return np.array(options)[source[: len(options[0])], np.arange(len(options[0]))]

    def every(name: str) -> tuple[Array, ...]:
        own = ([getattr(window, name)[row] for row in each] for window, each in zip(windows, rows, strict=True))
        return tuple(mixed(each, options) for each, *options in zip(source, *own, strict=True))

    at = source[list(first.predicted_at)]
    predictions = tuple(mixed(each, options) for each, *options in zip(at, *predicted, strict=True))
    return replace(first, x=every("x"), values=every("values"), energy=every("energy"), predicted=predictions)


def window_of(first: PopulationRun) -> tuple[Window, Diagnosis | None]:
    """Each run has been diagnosed by itself. The heaviest's diagnosis stands for them all."""
    heaviest, *others = runs = first.drawn
    if not others:
        return heaviest.window, heaviest.diagnosis
    window = pooled([run.window for run in runs], np.array([run.share for run in runs]))
    return window, heaviest.diagnosis and replace(heaviest.diagnosis, window=window)


def ensemble_of(first: PopulationRun) -> Array:
    """The values of the chains: those of the run in hand, or once it is weighed, each drawn run's share of its own."""
    if (last := first.runs[-1]).points and not last.log_evidence:
        return last.points.values
    values = np.array([run.points.values for run in first.drawn if run.points])
    chains = np.arange(values.shape[1])
    return values[_sources(np.array([run.share for run in first.drawn]), len(chains)), chains]


def evidence_of(first: PopulationRun) -> LogEvidence | None:
    """If the runs have been weighed."""
    if not (weighed := [run.log_evidence for run in first.drawn if run.log_evidence]):
        return None
    value, error = np.array(weighed).T
    return LogEvidence(float(logsumexp(value)), float(np.linalg.norm(softmax(value) * error)))
