"""The search's random points, as a witness against the draws.

A narrow peak can stand on ground that is so broad, and so low, that it holds much of the mass and no chain steps onto
it. It has no optimum for the search to find. But the search's first points are an importance sample of everywhere, and
cost no more calls. That sample is far too small to show that nothing was missed, and can still show that something was.
"""

import numpy as np
from scipy.special import logsumexp

from steinray._records import record
from steinray._types import Array

# Of any coordinate's variance. The estimate is unbiased, so by Markov's inequality draws that truly miss a hundredth
# are refused at most one time in a hundred. Far fewer are, since a random point seldom lands in a thin tail at all.
_MOST_MISSED = 1


@record("scouts")
class Scouts:
    x: Array
    log_mass: Array  # the integral of exp(−U) that each stands for

    def show_missed_mass(self, draws: Array, log_weights: Array) -> bool:
        """`log_weights` are those of the chains' independence proposals, whose mean is the mass that they reach."""
        if not np.isfinite(log_weights).any():
            return False
        beyond = ((self.x < draws.min(0)) | (self.x > draws.max(0))).any(1)
        shares = np.exp(self.log_mass[beyond] - logsumexp(log_weights) + np.log(len(log_weights)))
        return bool((shares @ ((self.x[beyond] - draws.mean(0)) / draws.std(0)) ** 2 > _MOST_MISSED).any())
