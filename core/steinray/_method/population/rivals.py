"""A population's optima: which get a run of their own, what mass each holds, and which the draws lack."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from steinray._diagnostics.criteria import Window
from steinray._diagnostics.verdict import RELIABLE_DRAWS
from steinray._errors import listing
from steinray._layout import Layout
from steinray._method.numerics.linalg import TINY
from steinray._method.population.ground import Ground
from steinray._method.population.state import PopulationRun
from steinray._models.groups import Grouping
from steinray._types import Array

MINOR = 0.01  # of the mass. A lighter optimum changes no interval
_LIGHTEST = MINOR / 3  # that is drawn: some twenty of the usual draws. It leaves Laplace's method room for error
_MOST_RIVALS = 3
_MOST_WEIGHT_ERROR = 0.06  # of a log evidence. It moves a mean, in sds, or a sd by half of that at most
_NOTABLE_GROWTH = 1.1  # of a sd: the limit of what counts as accurate


def _are_sure(mass: Array, error: Array) -> bool:
    """Each run is well weighed against the heaviest, or is minor even at two errors of its log evidence."""
    of_ratio = np.hypot(error, error[mass.argmax()])
    unsure = (mass >= MINOR * np.exp(-2 * of_ratio)) & (of_ratio > _MOST_WEIGHT_ERROR)
    return not np.delete(unsure, mass.argmax()).any()


@dataclass(frozen=True)
class Masses:
    """A run's mass is given by its evidence. That of an optimum which no run covers is given by Laplace's method."""

    first: PopulationRun
    of_drawn: dict[int, float]  # the runs that are heavy enough, by their optimum
    of_optima: Array
    covered: Array  # each optimum, by any run
    missed: Array  # each optimum, by the result
    suffice: bool  # little mass is missed, and the rest is shared out accurately

    @classmethod
    def of(cls, first: PopulationRun, shared: Array) -> "Masses":
        assert first.found
        runs, laplace = [first, *(run for run in first.rivals if run.log_evidence)], first.found.mass
        within = np.array([Ground.of(run.window, shared).holds(first.found.x) for run in runs])
        owned = within & (within.cumsum(0) == 1)  # (runs, optima): by the first run whose ground holds it
        value, error = np.array([run.log_evidence or (0, 0) for run in runs], float).T
        log_unit = value[0] - np.log(laplace[owned[0]].sum() or laplace[0])  # from Laplace's mass to evidence
        mass = softmax(np.r_[value, np.where(owned.any(0), -np.inf, log_unit + np.log(laplace))])
        mass, uncovered = mass[: len(runs)], mass[len(runs) :]
        heavy = (mass >= min(_LIGHTEST, mass.max())) & [not run.has_strayed for run in runs]
        suffice = bool(1 - mass[heavy].sum() < MINOR) and _are_sure(mass, error)
        drawn = {runs[k].optimum: mass[k] for k in np.flatnonzero(heavy)}
        shares = owned * laplace / ((owned * laplace).sum(1, keepdims=True) + TINY)
        return cls(first, drawn, mass @ shares + uncovered, owned.any(0), ~owned[heavy].any(0), suffice)

    def next_rival(self) -> int | None:
        """The heaviest optimum that is still worth a run."""
        mass = self.of_optima * ~self.covered
        mass[[0, *(run.optimum for run in self.first.rivals)]] = 0
        return int(mass.argmax()) if mass.max() >= _LIGHTEST and len(self.first.rivals) < _MOST_RIVALS else None

    def shared_out(self) -> PopulationRun:
        """The first run, with its share of the draws and each rival's."""
        first, *rivals = (
            replace(run, share=float(self.of_drawn.get(run.optimum, 0))) for run in (self.first, *self.first.rivals)
        )
        return replace(first, rivals=tuple(rivals))


def _of_population(masses: Masses, shared: Array, x: Array, layout: Layout) -> list[str]:
    """For the heaviest optimum that the draws lack, if it would change a sd."""
    found = masses.first.found
    assert found
    for k in sorted(np.flatnonzero(masses.missed), key=lambda k: -masses.of_optima[k]):
        mass = masses.of_optima[k]
        growth = np.sqrt(1 - mass + mass * (found.x[k] - x.mean(0))[shared] ** 2 / x[:, shared].var(0))
        if growth.max() > _NOTABLE_GROWTH or mass >= MINOR:
            point = ", ".join(f"{layout.labels[j]}={found.values[k, j]:.3g}" for j in shared[np.argsort(-growth)[:4]])
            return [
                f"Another optimum of the population, at {point}, holds about {mass:.2g} of the mass, and is not in "
                f"the draws. It would make the sd of {layout.labels[shared[growth.argmax()]]} about "
                f"{growth.max():.2g} times as large. Read the quantiles, or exclude it in the prior."
            ]
    return []


def _of_groups(run: PopulationRun, own: Array, layout: Layout) -> list[str]:
    found, values = run.found, np.concatenate(run.window.values)
    assert found
    mass, spread = found.mode_mass[:, :, None], np.ptp(np.quantile(values[:, own], [0.16, 0.84], axis=0), axis=0) / 2
    growth = np.sqrt(1 - mass + mass * ((found.modes.own - np.median(values[:, own], 0)) / spread) ** 2)
    rare = (mass * len(values) < RELIABLE_DRAWS) & (growth > _NOTABLE_GROWTH)
    if not (names := [layout.labels[j] for j in own[rare.any(0)]]):
        return []
    return [
        f"Another optimum of {listing(names)} holds too little mass to be drawn reliably, yet it makes a sd up to "
        f"{growth[rare].max():.2g} times as large. Read the quantiles, or exclude it in the prior."
    ]


def warnings_of(first: PopulationRun, grouping: Grouping, window: Window, layout: Layout) -> list[str]:
    shared, own = grouping.shared(layout.size), grouping.columns[0]
    of_groups = list(dict.fromkeys(warning for run in first.drawn for warning in _of_groups(run, own, layout)))
    return of_groups + _of_population(Masses.of(first, shared), shared, np.concatenate(window.x), layout)
