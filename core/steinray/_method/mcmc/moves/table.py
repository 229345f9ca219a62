"""The moves, and the phases of the verify stage in which each is made. A new move is one line here."""

import numpy as np

from steinray._method.evaluation.density import Density
from steinray._method.mcmc.moves.base import Move, Training
from steinray._method.mcmc.moves.crank_nicolson import CrankNicolson
from steinray._method.mcmc.moves.delayed_acceptance import DelayedAcceptance
from steinray._method.mcmc.moves.hmc import Hmc
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.surrogate_hmc import SurrogateHmc
from steinray._method.mcmc.moves.tempered_jump import TemperedJump
from steinray._method.mcmc.schedule import Phase

# The chains hold their gradients in the phase "hmc" alone.
MOVES: dict[type[Move], tuple[Phase, ...]] = {
    Independence: (),  # every kernel has this move, in a place of its own
    SurrogateHmc: ("surrogate_hmc",),
    DelayedAcceptance: ("delayed_acceptance",),
    CrankNicolson: ("gradient_free", "hmc"),
    Hmc: ("hmc",),
    TemperedJump: ("hmc",),
}


def fit_moves(density: Density, rng: np.random.Generator, phase: Phase, training: Training) -> tuple[Move, ...]:
    """Those moves of the phase that would help."""
    fitted = (kind.fit(density, rng, training) for kind, phases in MOVES.items() if phase in phases)
    return tuple(move for move in fitted if move is not None)
