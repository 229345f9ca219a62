"""What a move is, and what it is fitted to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from steinray._method.emulator.density import Emulator
from steinray._method.evaluation.density import Density
from steinray._method.mcmc.modes import Modes
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.numerics.mixtures import Mixture
from steinray._models.base import Order, Points
from steinray._types import Array


@dataclass(frozen=True)
class Training:
    """What adaptation has learnt of the posterior. A move is exact however wrong any of it is."""

    points: Points  # the chains' states
    mass_matrix: MassMatrix
    mixture: Mixture  # an approximation of the posterior that can be drawn from
    # Earlier points. Beside true HMC they are its tuning transitions, one after another, with their gradients.
    history: Points
    gradient_x: Array  # (k, d): other points at which the gradient of U is known
    gradients: Array  # (k, d)
    step_size: float  # of HMC's leapfrog steps, in whitened units
    emulator: Emulator | None = None  # a thorough one, if the run began by emulating the model
    esjd_to_beat: float = 0.0  # of the moves in use, for a move that is only worth its cost if it is faster
    modes: Modes | None = None  # which no local move passes between


@dataclass(frozen=True)
class Info:
    """What happened in one step of a move."""

    accepted: Array  # (n,)
    acceptance: float  # its mean probability, or an estimate of that
    divergent: int = field(default=0, kw_only=True)  # trajectories whose error grew without bound


class Move(Protocol):
    """A Markov kernel for n independent chains. It is frozen: whatever adapts, does so by fitting a new move."""

    @classmethod
    def fit(cls, density: Density, rng: np.random.Generator, training: Training) -> Self | None:
        """The move for this posterior, or None if it would not help."""

    def step(self, density: Density, rng: np.random.Generator, points: Points) -> tuple[Points, Info]:
        """Moves each chain once, and leaves `density` invariant."""


def accept(rng: np.random.Generator, points: Points, trial: Points, log_correction: Array) -> Array:
    """The Metropolis-Hastings test: true with probability min(1, exp(U(x) − U(x′) + correction))."""
    return np.log(rng.random(len(points))) < points.energy - trial.energy + log_correction


class MetropolisHastings(ABC):
    """A move that proposes one point for each chain, and needs U at that point alone (Hastings, 1970).

    Several such moves can share one round of the model, with each chain making one of them.
    """

    @abstractmethod
    def propose(self, density: Density, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """A proposal x′ for each row of x, and log q(x | x′) − log q(x′ | x). A row of NaN is rejected at no cost."""

    def step(self, density: Density, rng: np.random.Generator, points: Points) -> tuple[Points, Info]:
        x, log_correction = self.propose(density, rng, points.x)
        trial = density.points(x, Order.GRADIENT)
        accepted = accept(rng, points, trial, log_correction)
        return points.accept(accepted, trial), Info(accepted, float(accepted.mean()))
