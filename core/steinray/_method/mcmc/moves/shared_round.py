"""Several Metropolis-Hastings moves in one round of the model: each chain picks one of them at random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves import base
from steinray._method.mcmc.moves.base import Info, MetropolisHastings
from steinray._method.mcmc.moves.independence import Independence
from steinray._models.base import Order, Points
from steinray._types import Array


@dataclass(frozen=True)
class RoundInfo(Info):
    independent: Array  # (n,): the chain made an independence proposal
    log_weights: Array  # log(density ÷ q) at each of those proposals. Their mean weight is the evidence
    trial: Points


@dataclass(frozen=True)
class SharedRound:
    """A chain makes an independence proposal with probability `share`, and otherwise one of the `local` moves."""

    independence: Independence
    local: Sequence[MetropolisHastings] = ()
    share: float = 1
    order: Order = Order.GRADIENT

    def step(self, density: Density, rng: np.random.Generator, points: Points) -> tuple[Points, RoundInfo]:
        share = self.share if self.local else 1
        choice = np.digitize(rng.random(len(points)), np.linspace(share, 1, len(self.local), endpoint=False))
        x, log_correction, log_q = np.empty_like(points.x), np.empty(len(points)), np.empty(0)
        for number, move in enumerate(self.local, 1):
            if (rows := choice == number).any():
                x[rows], log_correction[rows] = move.propose(density, rng, points.x[rows])
        if (rows := choice == 0).any():
            x[rows], log_correction[rows], log_q = self.independence.propose_with_density(rng, points.x[rows])
        trial = density.points(x, self.order)
        accepted = base.accept(rng, points, trial, log_correction)
        info = RoundInfo(accepted, float(accepted.mean()), rows, -trial.energy[rows] - log_q, trial)
        return points.accept(accepted, trial), info
