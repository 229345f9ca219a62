"""The state of an emulated run, from the end of the search."""

from dataclasses import field

import numpy as np
from scipy.special import softmax

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.emulation.check import MOST_ERROR, Outcome
from steinray._method.emulation.regions import Region
from steinray._method.emulator.density import Emulator
from steinray._method.mcmc.moves.pilot import Sweep
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array


@record("emulator_chains")
class EmulatorChains:
    points: Points
    sweep: Sweep
    walled_mass: float  # the share of the posterior that would lie where the model fails, if it did not
    window: Window = field(default_factory=Window)
    diagnosis: Diagnosis | None = None  # of the window, as it stands
    tunings: int = 1


@record("emulation")
class Emulation:
    calls: Points  # every true call, with its best noise if the search made it
    regions: tuple[Region, ...]
    design: Array | None  # the points to call next. None once the emulator is as good as it needs to be, or will get
    emulator: Emulator | None = None
    values: Array | None = None  # some of its draws, on the user's scale, to show until there are particles
    progress: tuple[tuple[int, float], ...] = ()  # at each fit: the calls, and the bound that was expected or found
    verifying: bool = False  # transport has ended
    chains: EmulatorChains | None = None
    checks: tuple[Outcome, ...] = ()
    checked: bool = False  # the last check was of this emulator
    given_up: bool = False  # on passing a check. Exact chains take over
    steps: int = 0

    @property
    def passed(self) -> bool:
        return self.checked and self.checks[-1].bound <= MOST_ERROR

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Roughly from the emulator's posterior. They repeat only if its regions hold too few."""
        x = np.concatenate([region.draws for region in self.regions])
        mass = softmax([region.log_mass for region in self.regions])
        chance = np.concatenate(
            [
                np.full(len(region.draws), share / len(region.draws))
                for region, share in zip(self.regions, mass, strict=True)
            ]
        )
        x, rows, repeats = np.unique(x, axis=0, return_index=True, return_counts=True)
        chance = chance[rows] * repeats
        return x[rng.choice(len(x), count, replace=bool(count > (chance > 0).sum() / 2), p=chance / chance.sum())]
