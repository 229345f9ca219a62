"""What a hierarchical prior means for an inverse problem: what `forward` is given, and what each prediction needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._models.axes import Annotations, Axis
from steinray._models.groups import Factor, Grouping
from steinray._models.likelihood.misfit import Misfit
from steinray._models.outputs import Outputs
from steinray._models.priors.hierarchy import HierarchicalPrior
from steinray._models.priors.joint import Prior
from steinray._models.series import FEWEST_IN_GROUP, Design
from steinray._types import Array


@dataclass(frozen=True)
class Population:
    prior: HierarchicalPrior
    factors: tuple[Factor, ...]  # the one with most groups first
    outputs: Outputs
    hidden: frozenset[str]  # the parameters that priors name, and that `forward` is therefore not given

    def _names(self, factor: Factor) -> list[str]:
        return [name for name in self.prior.layout.names if self.prior.by.get(name) is factor]

    def _columns(self, name: str) -> Array:
        return np.arange(self.prior.layout.size)[self.prior.layout.slices[name]]

    def _visible(self, hidden: Collection[str]) -> list[str]:
        return [name for name in self.prior.layout.names if name not in hidden]

    def inputs(self, hidden: Collection[str]) -> Array:
        """The coordinates that the prediction depends on."""
        needed, layout = self.prior.ancestors(self._visible(hidden)), self.prior.layout
        return np.flatnonzero([name in needed for name in layout.names for _ in self._columns(name)])

    def reach(self, hidden: Collection[str]) -> Array:
        """See `Grouping.reach`."""
        seen, by = self.outputs.seen, self.prior.by
        kinds = [
            self._columns(name)[by[name].member[:, None]]
            if name in by
            else np.tile(self._columns(name), (len(seen), 1))
            for name in self._visible(hidden)
        ]
        return np.hstack([np.empty((len(seen), 0), int), *kinds])[seen]

    def grouping(self, hidden: Collection[str], likelihood: Any) -> Grouping | None:
        if not self.factors:
            return None
        assert isinstance(likelihood, Misfit)
        members = np.array([factor.member[self.outputs.seen] for factor in self.factors])
        columns = tuple(np.column_stack([*map(self._columns, self._names(factor))]) for factor in self.factors)
        sizes = tuple(int((~np.isnan(data)).sum()) for data in self.outputs.data.values())
        return Grouping(self.factors, members, columns, self.reach(hidden), sizes, likelihood.independent)

    @property
    def source(self) -> dict[str, Any]:
        """For `Result.source`: the parameters of each factor."""
        return {"groups": {factor.name: self._names(factor) for factor in self.factors}} if self.factors else {}

    def annotated(self, others: Annotations | None) -> Annotations | None:
        axes = {name: (Axis(factor.name, factor.labels),) for name, factor in self.prior.by.items()}
        return Annotations({**(others.axes if others else {}), **axes}) if axes else others

    @property
    def _panels(self) -> Factor | None:
        """The finest factor whose groups have enough observations to trace a curve."""
        return next((each for each in self.factors if FEWEST_IN_GROUP * len(each.labels) <= self.outputs.size), None)

    def panelled(self, design: Design, key: Any) -> Design:
        """An output's design, with a panel for each group."""
        if not (factor := self._panels):
            return design
        titles = np.array([*map(factor.title, range(len(factor.labels)))], object)
        titles = titles[factor.members[key][~np.isnan(self.outputs.data[key])]]
        return design._replace(groups=titles if design.groups is None else titles + ", " + design.groups)

    def within_panels(self, predictors: Mapping[str, Array]) -> dict[str, Array]:
        """Without those, such as a dose, that only differ from one group's panel to another."""
        if not (factor := self._panels):
            return dict(predictors)
        pairs = {name: np.unique(np.c_[factor.member, each], axis=0) for name, each in predictors.items()}
        return {name: each for name, each in predictors.items() if len(pairs[name]) > len(factor.labels)}

    def showing(self, names: Collection[str]) -> "Population":
        """For a `forward` that is known to use these parameters, whether or not priors name them."""
        return replace(self, hidden=self.hidden - set(names))


def population_of(prior: Prior, factors: Mapping[str, Factor], outputs: Outputs) -> Population | None:
    used = {factor.name for factor in prior.by.values()} if isinstance(prior, HierarchicalPrior) else set()
    for name in (name for name in factors if name not in used):
        raise InputError(f"groups[{name!r}] is not used. End a parameter's prior with 'by {name}', or leave it out.")
    if not isinstance(prior, HierarchicalPrior):
        return None
    ordered = tuple(sorted(factors.values(), key=lambda factor: -len(factor.labels)))
    return Population(prior, ordered, outputs, frozenset(name for names in prior.parents.values() for name in names))
