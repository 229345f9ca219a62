"""Parameters that lie on a circle.

Each is sampled as an interval, so the circle must be cut somewhere. A mode that lay across the cut would become two,
and k such parameters would make 2ᵏ. So the method may turn each circle, until its cut is opposite the posterior.
"""

from dataclasses import dataclass, replace

import numpy as np

from steinray._types import Array


@dataclass(frozen=True)
class Circles:
    columns: Array  # (k,): of the values
    low: Array
    period: Array
    turns: Array  # the cut is this share of the period above `low`

    @classmethod
    def of(cls, periodic: Array, low: Array, high: Array) -> "Circles":
        """From a flag and two bounds for every column."""
        columns = np.flatnonzero(periodic)
        return cls(columns, low[columns], high[columns] - low[columns], np.zeros(len(columns)))

    def turned(self, turns: Array) -> "Circles":
        return replace(self, turns=turns)

    def onwards(self, values: Array) -> Array:
        """From the interval that is sampled, to the user's."""
        return self._moved(values, self.turns)

    def back(self, values: Array) -> Array:
        """The inverse of `onwards`. It takes a value from any lap."""
        return self._moved(values, -self.turns)

    def _moved(self, values: Array, turns: Array) -> Array:
        if not len(self.columns):
            return values
        values = values.copy()
        share = ((values[:, self.columns] - self.low) / self.period + turns) % 1
        values[:, self.columns] = self.low + self.period * share.clip(_BESIDE_THE_CUT, 1 - _BESIDE_THE_CUT)
        return values


_BESIDE_THE_CUT = 1e-14  # of a period. The cut itself is infinitely far away on the unconstrained scale
NO_CIRCLES = Circles.of(np.zeros(0, bool), np.zeros(0), np.zeros(0))
