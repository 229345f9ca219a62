"""The scale-shift move. Nothing fits one, but a window in a checkpoint of format 1 or 2 may go on with it.

It follows the flow ẋ = shift + stretch ⊙ x for a random time t. The flow for −t undoes that, and its Jacobian is
exp(t Σ stretch), so the move is exact whatever the flow.
"""

import numpy as np
from scipy.special import exprel

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings
from steinray._records import record
from steinray._types import Array

_DURATIONS = (0.6, 1.4)  # the range of |t|


@record("scale_shift")
class ScaleShift(MetropolisHastings):
    shift: Array  # (flows, d)
    stretch: Array  # (flows, d)
    probabilities: Array  # (flows,)

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        chosen = rng.choice(len(self.probabilities), len(x), p=self.probabilities)
        time = rng.choice([-1, 1], (len(x), 1)) * rng.uniform(*_DURATIONS, (len(x), 1))
        growth = time * self.stretch[chosen]
        return x + exprel(growth) * (time * self.shift[chosen] + growth * x), growth.sum(1)
