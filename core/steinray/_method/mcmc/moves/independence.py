"""Independence Metropolis-Hastings (Tierney, 1994): a proposal that ignores where the chain is.

It takes a chain from one mode to another, and its proposals give the evidence.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS, Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.numerics.mixtures import Mixture
from steinray._records import record
from steinray._types import Array

_MARGIN_SDS = 3  # past the furthest known point, in case the posterior itself lies far out in the prior


def within_prior(mixture: Mixture, known: Array, sd: Array) -> Mixture:
    """The proposal, with its heavy tails cut off where the prior all but forbids a value."""
    low = np.minimum(-PLAUSIBLE_PRIOR_SDS, known.min(0) - _MARGIN_SDS * sd)
    return replace(mixture, limits=np.array([low, np.maximum(PLAUSIBLE_PRIOR_SDS, known.max(0) + _MARGIN_SDS * sd)]))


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
