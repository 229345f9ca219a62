"""Independence Metropolis-Hastings (Tierney, 1994): a proposal that ignores where the chain is.

It is the only move that takes a chain from one mode to another.
"""

from typing import Self

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.numerics.mixtures import Mixture
from steinray._records import record
from steinray._types import Array


@record("independence")
class Independence(MetropolisHastings):
    mixture: Mixture

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self:
        return cls(training.mixture)

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        return self.propose_with_density(rng, x)[:2]

    def propose_with_density(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array, Array]:
        """As `propose`, with log q at each proposal. A move from or to a point outside the limits is refused."""
        trial = self.mixture.draw(rng, len(x))
        there = self.mixture.log_density(trial)
        trial[~(self.mixture.allows(x) & self.mixture.allows(trial))] = np.nan
        return trial, self.mixture.log_density(x) - there, there
