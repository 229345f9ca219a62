"""The checks that a window of draws must pass."""

from dataclasses import dataclass, field, replace

import numpy as np

from steinray._method import diagnostics
from steinray._method.diagnostics import by_parameter
from steinray._settings import Settings
from steinray._types import Array

MOST_TAIL_INDEX = 0.7
MOST_BROKEN = 0.01


@dataclass(frozen=True)
class Window:
    """Consecutive states of all chains under frozen proposals, and the model calls that they took."""

    x: tuple[Array, ...] = ()  # each (n, d)
    values: tuple[Array, ...] = ()
    energy: tuple[Array, ...] = ()
    calls: int = 0
    broken: int = 0
    not_finite: int = 0
    log_weights: Array = field(default_factory=lambda: np.empty(0))  # of the jumps proposed

    def __len__(self) -> int:
        return len(self.x)

    @property
    def nbytes(self) -> int:
        return sum(len(rows) * rows[0].nbytes for rows in (self.x, self.values, self.energy) if rows)

    def without_first(self, count: int) -> "Window":
        return replace(self, x=self.x[count:], values=self.values[count:], energy=self.energy[count:])


@dataclass(frozen=True)
class Judgement:
    """A window, with its diagnostics for each parameter."""

    window: Window
    rhat: Array  # this and the next are of the user's values, and the rest of the unconstrained coordinates
    ess: Array  # the lesser of bulk and tail
    sd_error: Array
    tail_index: Array
    beyond: Array  # the mass that a probe found past the last draws

    @classmethod
    def of(cls, window: Window) -> "Judgement":
        """The sd is judged on the unconstrained scale: a lognormal-like parameter is well sampled all the same."""
        x, values = np.array(window.x), np.array(window.values)
        ess = np.minimum(by_parameter(diagnostics.ess_bulk, values), by_parameter(diagnostics.ess_tail, values))
        spread = by_parameter(diagnostics.relative_sd_error, x), by_parameter(diagnostics.tail_index, x)
        rhat = by_parameter(diagnostics.rhat, values)
        if values.shape != x.shape:  # a derived quantity may be a constant, and then has nothing to converge to
            rhat[~(np.ptp(values, axis=(0, 1)) > 1e-12 * abs(values[0, 0]))] = 1
        return cls(window, rhat, ess, *spread, np.zeros(x.shape[2]))

    def faults(self, settings: Settings) -> dict[str, Array]:
        """For each check, the parameters that fail it. NaN fails."""
        passes = {
            "rhat": self.rhat <= settings.max_rhat,
            "ess": self.ess >= settings.min_ess,
            "sd_error": self.sd_error <= settings.min_ess**-0.5,
            "tail_index": self.tail_index <= MOST_TAIL_INDEX,
            "reach": self.beyond == 0,
        }
        return {check: np.flatnonzero(~passed) for check, passed in passes.items() if not passed.all()}

    @property
    def too_broken(self) -> bool:
        return self.window.broken > 0 and self.window.broken >= MOST_BROKEN * self.window.calls

    def shortfall(self, settings: Settings) -> float:
        """Roughly how many times longer the window must be to pass."""
        needs = [
            (self.rhat - 1) / (settings.max_rhat - 1),
            settings.min_ess / self.ess,
            self.sd_error**2 * settings.min_ess,
            self.beyond * settings.min_ess,
        ]
        return float(np.nan_to_num(np.max(np.concatenate(needs)), nan=1e9, posinf=1e9))
