"""The convergence criteria that a window of draws must meet."""

from dataclasses import field, replace

import numpy as np

from steinray._diagnostics import convergence
from steinray._diagnostics.convergence import by_parameter
from steinray._models.base import Points
from steinray._models.calls import Tally
from steinray._records import record
from steinray._settings import Settings
from steinray._types import Array

MOST_TAIL_INDEX = 0.7  # above it a mean converges too slowly to be of use (Vehtari, Simpson, Gelman and others, 2024)
MOST_BROKEN = 0.01  # of the calls. The region where the model fails then holds about as little of the posterior
# Of the trajectories. Where a region is too stiff to enter, about as many diverge as it holds of the mass, or fewer.
MOST_DIVERGENT = 0.002
_CONSTANT = 1e-12  # a relative range that rounding alone can give
_NEVER = 1e9  # the shortfall of a window whose statistics are not even finite
_MOST_PREDICTED, _MOST_PREDICTED_NUMBERS = 2048, 2**19  # enough draws for a leave-one-out score, in at most 4 MB


def most_predicted(observations: int) -> int:
    """The draws whose predictions are kept for the result."""
    return min(_MOST_PREDICTED, _MOST_PREDICTED_NUMBERS // max(observations, 1))


@record("window")
class Window:
    """Consecutive states of all chains under frozen moves, and the model calls that they took."""

    x: tuple[Array, ...] = ()  # each (n, d)
    values: tuple[Array, ...] = ()
    energy: tuple[Array, ...] = ()
    calls: int = 0
    broken: int = 0
    not_finite: int = 0
    log_weights: Array = field(default_factory=lambda: np.empty(0))  # of the independence proposals
    divergent: int = 0  # trajectories of HMC
    predicted: tuple[Array, ...] = ()  # the first chains' predictions, at evenly spaced transitions
    predicted_at: tuple[int, ...] = ()  # the numbers of those transitions

    def __len__(self) -> int:
        return len(self.x)

    @property
    def nbytes(self) -> int:
        return sum(len(rows) * rows[0].nbytes for rows in (self.x, self.values, self.energy, self.predicted) if rows)

    def with_draw(
        self, points: Points, before: Tally, after: Tally, log_weights: Array, divergent: int = 0
    ) -> "Window":
        """This window and one more transition, which took the run's tally from `before` to `after`."""
        return Window(
            (*self.x, points.x),
            (*self.values, points.values),
            (*self.energy, points.energy),
            self.calls + after.calls - before.calls,
            self.broken + after.broken - before.broken,
            self.not_finite + after.not_finite - before.not_finite,
            np.r_[self.log_weights, log_weights],
            self.divergent + divergent,
            *self._thinned(points.predicted),
        )

    def _thinned(self, latest: Array) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        """The predictions with one more transition's. Their spacing doubles whenever they would be too many."""
        if not latest.size:
            return (), ()
        most = most_predicted(latest.shape[1])
        spacing = 1 << (len(self) // max(1, most // len(latest))).bit_length()
        rows = zip((*self.predicted_at, len(self)), (*self.predicted, latest[:most].copy()), strict=True)
        kept = {at: predicted for at, predicted in rows if at % spacing == 0} or {len(self): latest[:most].copy()}
        return tuple(kept.values()), tuple(kept)

    @property
    def diverges(self) -> bool:
        return self.divergent > MOST_DIVERGENT * sum(map(len, self.x))

    def without_first(self, count: int) -> "Window":
        at = tuple(number - count for number in self.predicted_at if number >= count)
        rest = replace(self, x=self.x[count:], values=self.values[count:], energy=self.energy[count:])
        return replace(rest, predicted=self.predicted[len(self.predicted) - len(at) :], predicted_at=at)


@record("diagnosis")
class Diagnosis:
    """A window, with its diagnostics for each parameter."""

    window: Window
    rhat: Array  # this and the next are of the user's values, and the rest of the unconstrained coordinates
    ess: Array  # the lesser of bulk and tail
    sd_error: Array
    tail_index: Array
    beyond: Array  # the mass that a probe found past the last draws

    @classmethod
    def of(cls, window: Window, *, has_prior: bool = False) -> "Diagnosis":
        """The sd is checked on the unconstrained scale: a lognormal-like parameter is well sampled all the same.

        A prior is normal on that scale, so with one every tail does end, and it is enough to have seen where.
        """
        x, values = np.array(window.x), np.array(window.values)
        ess = np.minimum(by_parameter(convergence.ess_bulk, values), by_parameter(convergence.ess_tail, values))
        sd_error, index = by_parameter(convergence.relative_sd_error, x), by_parameter(convergence.tail_index, x)
        if has_prior and x.shape[1] > 1:
            index = np.minimum(index, by_parameter(convergence.far_tail_index, x))
        rhat = by_parameter(convergence.rhat, values)
        if values.shape != x.shape:  # a derived quantity may be a constant, and then has nothing to converge to
            rhat[~(np.ptp(values, axis=(0, 1)) > _CONSTANT * abs(values[0, 0]))] = 1
        return cls(window, rhat, ess, sd_error, index, np.zeros(x.shape[2]))

    def faults(self, settings: Settings) -> dict[str, Array]:
        """For each check, the parameters that fail it. NaN fails."""
        passes = {
            "rhat": self.rhat <= settings.max_rhat,
            "ess": self.ess >= settings.min_ess,
            "sd_error": self.sd_error <= settings.min_ess**-0.5,
            "tail_index": self.tail_index <= MOST_TAIL_INDEX,
            "reach": self.beyond == 0,
            "divergence": np.full(len(self.beyond), not self.window.diverges),
        }
        return {check: np.flatnonzero(~passed) for check, passed in passes.items() if not passed.all()}

    @property
    def too_many_failures(self) -> bool:
        return self.window.broken > 0 and self.window.broken >= MOST_BROKEN * self.window.calls

    def shortfall(self, settings: Settings) -> float:
        """Roughly how many times longer the window must be to pass."""
        needs = [
            (self.rhat - 1) / (settings.max_rhat - 1),
            settings.min_ess / self.ess,
            self.sd_error**2 * settings.min_ess,
            self.beyond * settings.min_ess,
        ]
        return float(np.nan_to_num(np.max(np.concatenate(needs)), nan=_NEVER, posinf=_NEVER))
