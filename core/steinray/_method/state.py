"""Everything that a run needs in order to go on. It is data alone, so it can be written as a checkpoint."""

from dataclasses import field
from typing import Any, Literal, TypeAlias

from steinray._method.emulation.state import Emulation
from steinray._method.evaluation.evaluator import Spent
from steinray._method.inspection import Inspection
from steinray._method.mcmc.state import Chains
from steinray._method.optima import Optima
from steinray._method.plan import Plan
from steinray._method.population import pooling
from steinray._method.population.state import PopulationRun
from steinray._method.start.multistart import Search
from steinray._method.start.thrifty.search import ThriftySearch
from steinray._method.subspace.chains import FieldChains
from steinray._method.subspace.state import FieldRun
from steinray._method.tempering import Tempering
from steinray._method.transport.ensemble import Ensemble
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array

StageName: TypeAlias = Literal["start", "transport", "verify"]

_MOST_SHOWN = 2**19  # numbers of a field's particles in an event: 4 MB, and some 10 MB as JSON


@record("state")
class State:
    labels: tuple[str, ...]  # of the parameters, so that a model which has since changed is noticed
    plan: Plan
    generator: dict[str, Any]
    optima: Optima
    inputs: Array | None = None  # the coordinates that the model's function is given, if its calls can be reused
    spent: Spent = field(default_factory=Spent)
    seconds: float = 0.0
    scale: Array | None = None
    search: Search | None = None
    thrifty_search: ThriftySearch | None = None
    emulation: Emulation | None = None
    ensemble: Ensemble | None = None
    chains: Chains | None = None
    stop_reason: str | None = None
    abandoned: Spent | None = None  # what had been spent in all, when a budget ended a step part of the way through
    inspection: Inspection = field(default_factory=Inspection.none)
    tempering: Tempering | None = None
    turns: Array | None = None  # of the periodic parameters' circles, once they have been chosen
    leads: Array | None = None  # points on the user's scale, from which a repeated search starts too
    restarts: int = 0  # of the search, for a better basin
    critique: tuple[str, ...] = ()  # warnings of fit, once the run has ended
    best_call: Points | None = None  # that they are about, with its whole prediction
    population: PopulationRun | None = None
    field_run: FieldRun | None = None

    @property
    def field_chains(self) -> FieldChains | None:
        return self.field_run.chains if self.field_run else None

    @property
    def particles(self) -> int:
        return self.plan.particles

    @property
    def begun(self) -> bool:
        return bool(self.spent.rounds or self.emulation or self.ensemble)

    @property
    def stage(self) -> StageName:
        if self.field_chains:
            return "verify"
        if self.chains or (self.emulation and self.emulation.verifying) or (self.population and self.population.chains):
            return "verify"
        return "transport" if self.ensemble else "start"

    @property
    def iteration(self) -> int:
        """Within the stage: steps of the search or of the emulation, transport iterations, or transitions."""
        if chains := self.chains or self.field_chains:
            return chains.transitions
        if self.field_run and self.field_run.search:
            return self.field_run.search.steps
        if self.ensemble and self.stage == "transport":
            return self.ensemble.iterations
        holder = self.tempering or self.search or self.thrifty_search or self.emulation or self.population
        return holder.steps if holder else 0

    @property
    def latest(self) -> Array | None:
        """The ensemble on the user's scale, once there is one."""
        if self.population and self.population.points:
            return pooling.ensemble_of(self.population)
        if self.field_chains:
            return self.field_chains.points.values
        holder = self.chains or (self.emulation and self.plan.emulate and self.emulation.chains) or self.ensemble
        return holder.points.values if holder else None

    @property
    def shown(self) -> Array | None:
        """`latest`, or as much of it as an event should carry."""
        latest = self.latest
        return latest[: max(2, _MOST_SHOWN // latest.shape[1])] if self.field_run and latest is not None else latest
