"""The state of a run on a population."""

from dataclasses import field, replace

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.emulation.check import MOST_ERROR
from steinray._method.population.check import Outcome
from steinray._method.population.emulator import Cell
from steinray._method.population.moves import Tuning
from steinray._method.population.search import Found, Search
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array


@record("population_chains")
class Chains:
    """On one emulator, under frozen moves."""

    window: Window = field(default_factory=Window)
    spacing: int = 1  # sweeps, from one draw to the next
    diagnosis: Diagnosis | None = None
    exact: Points | None = None  # the chains' true calls, once each draw is accepted or refused by the model itself
    transitions: int = 0  # of that kind
    accepted: float = 0  # the share of the chains that moved, summed over those


@record("population")
class PopulationRun:
    """About one of the population's optima. That of the best holds the others."""

    calls: Points
    search: Search | None = None
    found: Found | None = None
    points: Points | None = None  # of the chains
    draws: Array | None = None  # their recent x
    cells: tuple[Cell, ...] = ()
    tuning: Tuning | None = None
    fitted: int = 0  # the calls that the emulator has seen
    trials: tuple[tuple[int, Outcome], ...] = ()  # each round of probes, with the calls after it
    checks: int = 0  # of those, that were at converged draws
    checked: bool = False  # the last was one, and of this emulator
    chains: Chains | None = None
    steps: int = 0
    optimum: int = 0  # among those that the first run found
    log_evidence: tuple[float, float] | None = None  # with its error, once the run has been weighed against another
    has_strayed: bool = False  # onto an earlier run's ground. It can still be weighed, but not drawn
    share: float = 1  # of the result's draws
    rivals: tuple["PopulationRun", ...] = ()

    @property
    def runs(self) -> tuple["PopulationRun", ...]:
        """This one and its rivals, but for those that were given up."""
        return self, *(rival for rival in self.rivals if rival.search or rival.found)

    def with_run(self, new: "PopulationRun") -> "PopulationRun":
        """In place of the one about the same optimum."""
        if new.optimum == self.optimum:
            return new
        return replace(self, rivals=tuple(new if run.optimum == new.optimum else run for run in self.rivals))

    @property
    def drawn(self) -> list["PopulationRun"]:
        """The runs that give the result's draws, heaviest first."""
        return sorted((run for run in self.runs if run.share), key=lambda run: -run.share) or [self]

    @property
    def diagnosis(self) -> Diagnosis | None:
        return self.chains.diagnosis if self.chains else None

    @property
    def window(self) -> Window:
        """The draws so far. Exact ones count once they have been diagnosed."""
        assert self.chains
        return self.diagnosis.window if self.diagnosis and self.is_exact else self.chains.window

    @property
    def passed(self) -> bool:
        return self.checked and self.trials[-1][1].bound <= MOST_ERROR

    @property
    def is_slow(self) -> bool:
        """The blocks are far from normal, so the chains will need many sweeps."""
        return bool(self.tuning and self.tuning.chances is not None)

    @property
    def is_exact(self) -> bool:
        return bool(self.chains and self.chains.exact is not None)
