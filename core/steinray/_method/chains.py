"""The state of the verify stage."""

from dataclasses import dataclass, field

import numpy as np

from steinray._method import mixtures, moves
from steinray._method.judging import Judgement, Window
from steinray._method.steering import Field
from steinray._models.base import Points
from steinray._types import Array

FIRST_JUDGEMENT = 16
FIRST_LENGTH = 32
_CHEAP_TUNING, _HAMILTONIAN_TUNING = 4, 8
_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass(frozen=True)
class Epoch:
    proposal: mixtures.Mixture
    whitening: moves.Whitening
    steering: Field | None  # None once true gradients have taken over
    variance: Array  # (d,)
    # From the tuning, for jumps and for steered moves:
    moved: Array  # (2, d): sums of squared displacements
    proposed: Array  # (2,)
    accepted: Array  # (2,)
    tuned: int = 0
    window: Window = field(default_factory=Window)
    judge_at: int = FIRST_JUDGEMENT

    @property
    def tuning_left(self) -> int:
        return (_CHEAP_TUNING if self.steering else _HAMILTONIAN_TUNING) - self.tuned

    @property
    def share(self) -> float:
        """The share of jumps that moves the slowest parameter furthest."""
        jumps, steered = self.moved / np.maximum(self.proposed, 1)[:, None] / self.variance
        return float(_SHARES[np.argmax([(share * jumps + (1 - share) * steered).min() for share in _SHARES])])


@dataclass(frozen=True)
class Chains:
    points: Points
    metric: Array
    centres: Array  # of the jumps' local Gaussians
    precisions: Array
    nodes: Array  # where the gradient is known
    slopes: Array
    cheap: bool
    step: float  # of HMC
    planned: int = FIRST_LENGTH  # the length of this epoch's window
    cap: int = FIRST_LENGTH  # that length, as extended or cut short
    epoch: Epoch | None = None
    transitions: int = 0
    best: Judgement | None = None
    broken_epochs: int = 0  # those in which only the failed calls stood in the way
    stop_reason: str | None = None

    @property
    def rounds_per_transition(self) -> int:
        return 1 if self.cheap else 1 + moves.leapfrog_steps(self.step)
