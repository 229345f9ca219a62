"""The scale-shift move: one slow coordinate changes, while all the others shift and stretch with it.

In a hierarchical model a scale can change only as fast as the effects that it scales. This move changes them together,
as a non-centred step of ASIS does (Yu and Meng, 2011), but learns how from the gradients. It follows the flow
ẋ = shift + stretch ⊙ x for a random time t. The flow for −t undoes that, and its Jacobian is exp(t Σ stretch), so the
move is exact whatever the flow.
"""

from typing import Self

import numpy as np
from scipy.special import exprel

from steinray._diagnostics import convergence
from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import MetropolisHastings, Training
from steinray._method.numerics.linalg import inliers
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array

_DURATIONS = (0.6, 1.4)  # the range of |t|. A move of almost no length would waste its model call
_MOST_FLOWS = 3  # they share one proposal a transition, so more would leave too few for each
_SLOW = 0.4  # an ESJD. Above it, HMC moves the coordinate well enough
_LEAST_ESJD = 0.01  # flows are chosen in proportion to ESJD⁻², and this keeps one from taking every proposal
_RIDGE = 1e-6  # relative, for a least-squares problem whose columns may be almost dependent
_LOG_RATIO_SD = 2.2  # a random walk is fastest when its log acceptance ratio has about this sd


@record("scale_shift")
class ScaleShift(MetropolisHastings):
    shift: Array  # (flows, d)
    stretch: Array  # (flows, d)
    probabilities: Array  # (flows,)

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self | None:
        n, d = training.points.x.shape
        if n < 2 * d:  # too few chains to estimate a shift and a stretch for every coordinate
            return None
        esjd = convergence.by_parameter(convergence.esjd, training.history.x.reshape(-1, n, d))
        return cls.for_slowest(training.history, np.nan_to_num(esjd))

    @classmethod
    def for_slowest(cls, states: Points, esjd: Array) -> Self | None:
        """For each of the slowest coordinates, the flow along which the acceptance ratio varies least.

        A flow is kept if it at least halves the variance of the log ratio, against moving that coordinate alone.
        """
        mean, sd = states.x.mean(0), states.x.std(0)
        kept = inliers(states.gradient * sd)
        z, gradient, d = (states.x[kept] - mean) / sd, states.gradient[kept] * sd, len(mean)
        # How fast the log ratio falls, for a unit shift and a unit stretch of each coordinate.
        rates, flows, weights = np.c_[gradient, gradient * z - 1], [], []
        gram = rates.T @ rates / len(rates)
        if not (np.isfinite(gram).all() and (np.diag(gram) > 0).all()):
            return None
        gram += np.diag(np.diag(gram)) * _RIDGE
        for k in np.argsort(esjd)[:_MOST_FLOWS]:
            others, flow = np.delete(np.arange(2 * d), [k, d + k]), np.eye(2 * d)[k]
            flow[others] = np.linalg.solve(gram[np.ix_(others, others)], -gram[others, k])
            variance = flow @ gram @ flow
            if esjd[k] < _SLOW and variance < gram[k, k] / 2:
                flows.append(flow * _LOG_RATIO_SD / max(variance, 1) ** 0.5)
                weights.append(max(esjd[k], _LEAST_ESJD) ** -2)
        if not flows:
            return None
        shift, stretch = np.split(np.array(flows), 2, axis=1)
        return cls(shift * sd - stretch * mean, stretch, np.array(weights) / sum(weights))

    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        chosen = rng.choice(len(self.probabilities), len(x), p=self.probabilities)
        time = rng.choice([-1, 1], (len(x), 1)) * rng.uniform(*_DURATIONS, (len(x), 1))
        growth = time * self.stretch[chosen]
        return x + exprel(growth) * (time * self.shift[chosen] + growth * x), growth.sum(1)
