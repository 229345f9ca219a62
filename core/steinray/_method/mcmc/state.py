"""The state of the verify stage."""

from dataclasses import field, replace

import numpy as np

from steinray._diagnostics.criteria import Diagnosis, Window
from steinray._method.emulator.density import Emulator
from steinray._method.emulator.fit import worth_keeping
from steinray._method.mcmc.coordinates.mapped import Map
from steinray._method.mcmc.modes import Modes
from steinray._method.mcmc.moves.base import Move, Training
from steinray._method.mcmc.moves.delayed_acceptance import DelayedAcceptance
from steinray._method.mcmc.moves.hmc import leapfrog_steps
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.tempered_jump import jump_steps
from steinray._method.mcmc.schedule import Facts, Schedule
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._method.optima import Optima
from steinray._models.base import Description, Order, Points
from steinray._records import record
from steinray._types import Array

CHEAP_TUNING = 4  # transitions: the fewest from which an ESJD can be estimated
_HMC_TUNING = 12  # transitions: four each to settle the step size under the first mass matrix, and under two refits
SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # never 0 or 1: each kind of move reaches places that the other cannot
_MOST_EVALUATED = 4096  # more than an emulator takes, so that its nodes can be chosen to be far apart
# A network takes any number. From 15,000 calls it errs a third as much as from 3,000. The outputs take at most 16 MB.
_MOST_FOR_NETWORK, _MOST_OUTPUT_NUMBERS = 16384, 2**21


@record("experience")
class Experience:
    """What is known of the posterior, which every window hands on to the next."""

    metric: Array  # (d, d): the particles' mean curvature
    centres: Array  # of the normal components of the independence proposal
    precisions: Array
    gradient_x: Array  # points at which the gradient of U is known
    gradients: Array
    evaluated: Points  # the latest that were tried. While HMC is being tuned, the chains' states
    step_size: float  # of HMC
    emulator: Emulator | None = None  # the latest, if the run began by emulating the model
    optima: Optima | None = None  # this and the next are in the original coordinates
    modes: Modes | None = None

    def having_tried(self, points: Points) -> "Experience":
        evaluated = Points.concatenate([self.evaluated, points])
        finite = np.flatnonzero(np.isfinite(evaluated.energy))
        most, outputs = _MOST_EVALUATED, evaluated.predicted.shape[1]
        if self.emulator and outputs:
            most = max(most, min(_MOST_FOR_NETWORK, _MOST_OUTPUT_NUMBERS // outputs))
        if self.emulator and len(finite) > most:  # it thins by a quarter, so that it seldom has to
            return replace(self, evaluated=worth_keeping(evaluated.take(finite), most * 3 // 4))
        return replace(self, evaluated=evaluated.take(finite[-most:]))


@record("kernel")
class Kernel:
    """A window's moves. In the phase "hmc", `moves` is empty until the tuning has ended."""

    independence: Independence
    mass_matrix: MassMatrix
    moves: tuple[Move, ...]

    @property
    def delayed_acceptance(self) -> DelayedAcceptance | None:
        return next((move for move in self.moves if isinstance(move, DelayedAcceptance)), None)


@record("tuning")
class Tuning:
    """What a window's first transitions have shown. Row 0 is of independence proposals, and row 1 of local ones."""

    variance: Array  # (d,): of the chains, when the window began
    squared_jumps: Array  # (2, d): their sums
    proposed: Array  # (2,)
    accepted: Array  # (2,)
    local: tuple[Array, ...] = ()  # (n,) for each transition: the chain made a local proposal
    transitions: int = 0

    @classmethod
    def begin(cls, covariance: Array) -> "Tuning":
        return cls(np.diag(covariance).copy(), np.zeros((2, len(covariance))), np.zeros(2), np.zeros(2))

    def esjd(self, shares: Array) -> Array:
        """Of the slowest coordinate, for each share of independence proposals. Independent draws give 1."""
        independent, local = self.squared_jumps / np.maximum(self.proposed, 1)[:, None] / self.variance / 2
        return np.nan_to_num(np.outer(shares, independent) + np.outer(1 - shares, local)).min(1)


@record("chains")
class Chains:
    points: Points  # each chain's state
    schedule: Schedule
    experience: Experience
    kernel: Kernel
    tuning: Tuning
    window: Window = field(default_factory=Window)
    best: Diagnosis | None = None  # of the window that came closest to passing, which is the result
    transitions: int = 0
    stop_reason: str | None = None
    warp: Map | None = None  # `points`, the kernel, the window and what was evaluated are in its terms
    best_warp: Map | None = None  # the same, for `best`

    @property
    def tuning_left(self) -> int:
        return (CHEAP_TUNING if self.schedule.cheap else _HMC_TUNING) - self.tuning.transitions

    @property
    def rounds_per_transition(self) -> int:
        size, jumps = self.experience.step_size, bool(self.experience.modes)
        return 1 if self.schedule.cheap else 1 + leapfrog_steps(size) + jumps * jump_steps(size)

    def facts(self, description: Description) -> Facts:
        # An emulator that the run began with was given nodes in the tails on purpose. Any other has only the chains'.
        delayed = None if self.experience.emulator else self.kernel.delayed_acceptance
        return Facts(
            drawn=len(self.window),
            tuning_left=self.tuning_left,
            acceptance=float((self.tuning.accepted / np.maximum(self.tuning.proposed, 1)).max()),
            rhat=float(self.best.rhat.max()) if self.best else np.nan,
            dear_gradients=description.calls(Order.GRADIENT) > 1,
            step_size=self.experience.step_size,
            emulator_error=max(patch.errors.mean() for patch in delayed.kriging.patches) if delayed else 0.0,
        )

    def scheduled(self, **changes: object) -> "Chains":
        """These chains, with some fields of their schedule changed."""
        return replace(self, schedule=replace(self.schedule, **changes))  # type: ignore[arg-type]


def training_of(points: Points, experience: Experience, kernel: Kernel) -> Training:
    known = experience.evaluated, experience.gradient_x, experience.gradients, experience.step_size
    return Training(
        points,
        kernel.mass_matrix,
        kernel.independence.mixture,
        *known,
        experience.emulator,
        modes=experience.modes,
    )
