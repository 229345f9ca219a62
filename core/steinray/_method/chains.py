"""The state of the verify stage."""

from dataclasses import dataclass, field

import numpy as np

from steinray._method import mixtures, moves
from steinray._method.judging import Judgement, Window
from steinray._method.roaming import Roam
from steinray._method.slides import Slides
from steinray._method.steering import Field
from steinray._models.base import Points
from steinray._types import Array

FIRST_JUDGEMENT = 16
FIRST_LENGTH, LONGEST_CHEAP = 32, 256  # of a window
CHEAP_TUNING, _HAMILTONIAN_TUNING = 4, 12
_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass(frozen=True)
class Epoch:
    proposal: mixtures.Mixture
    whitening: moves.Whitening
    guide: Field | Roam | None  # None once true gradients have taken over
    variance: Array  # (d,)
    # From the tuning, for jumps and for guided moves:
    moved: Array  # (2, d): sums of squared displacements
    proposed: Array  # (2,)
    accepted: Array  # (2,)
    guided: tuple[Array, ...] = ()  # (n,) for each tuning transition: the chain did not jump
    slides: Slides | None = None  # beside true gradients
    tuned: int = 0
    burn_in: int = 0  # the window's first draws, which are dropped if it fails
    window: Window = field(default_factory=Window)
    probed: bool = False
    stops_short: bool = False
    judge_at: int = FIRST_JUDGEMENT

    @property
    def tuning_left(self) -> int:
        return (CHEAP_TUNING if self.guide else _HAMILTONIAN_TUNING) - self.tuned

    @property
    def share(self) -> float:
        """The share of jumps that moves the slowest parameter furthest."""
        if self.tuning_left:
            return 0.3 if isinstance(self.guide, Roam) else 0.5
        jumps, guided = self.moved / np.maximum(self.proposed, 1)[:, None] / self.variance
        return float(_SHARES[np.argmax([(share * jumps + (1 - share) * guided).min() for share in _SHARES])])


@dataclass(frozen=True)
class Chains:
    points: Points
    metric: Array
    centres: Array  # of the jumps' local Gaussians
    precisions: Array
    nodes: Array  # where the gradient is known
    slopes: Array
    seen: Points  # the latest that were evaluated, to fit a stand-in or a whitening
    cheap: bool
    step: float  # of HMC
    planned: int = FIRST_LENGTH  # the length of this epoch's window
    cap: int = FIRST_LENGTH  # that length, as extended or cut short
    epoch: Epoch | None = None
    transitions: int = 0
    steered_pace: float = 0.0  # of the last epoch that steered
    roaming_pace: float = 0.0  # of the last that roamed
    best: Judgement | None = None
    short_epochs: int = 0  # those that were ended early, since their draws stopped short in a tail
    broken_epochs: int = 0  # those in which only the failed calls stood in the way
    stop_reason: str | None = None

    @property
    def rounds_per_transition(self) -> int:
        return 1 if self.cheap or not self.epoch else 1 + moves.leapfrog_steps(self.step)
