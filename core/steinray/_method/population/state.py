"""The state of a run on a population."""

from dataclasses import field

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
