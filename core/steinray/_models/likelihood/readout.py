"""A likelihood in which each measurement's mean and noise are formulas of the simulator's outputs and of parameters.

A parameter that only these formulas hold, such as a scale or an offset, costs no model call.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from steinray._models.likelihood.misfit import Derivatives
from steinray._models.likelihood.noise import Laplace, Noise, Normal
from steinray._models.outputs import Outputs
from steinray._types import Array


class Formula(NamedTuple):
    """Both functions take all of a group's arguments. `derivatives` gives one for each of those numbered in `by`."""

    value: Callable[..., Sequence[Any]]
    by: Sequence[int]
    derivatives: Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class Group:
    """Measurements that share their formulas. `scale` is the noise's, on their logarithms if `in_logs`.

    `sources` (arguments, rows) are places in one long vector: the simulator's outputs, then θ, then the constants.
    """

    name: str
    rows: Array
    sources: Array
    mean: Formula
    scale: Formula
    laplace: bool
    in_logs: bool


class _Evaluated:
    """One group at n points. Each array is (n, rows)."""

    def __init__(self, group: Group, data: Array, inputs: Array) -> None:
        self.group, shape = group, (len(inputs), len(group.rows))
        self._arguments = [inputs.take(places, 1) for places in group.sources]
        self.mean, self.scale = (
            each.value(*self._arguments)[0] + np.zeros(shape) for each in (group.mean, group.scale)
        )
        self.data, self.centre = (np.log(each) if group.in_logs else each for each in (data[group.rows], self.mean))
        scale = np.where(self.scale > 0, self.scale, np.nan)
        self.noise: Noise = _LAPLACE if group.laplace else _NORMAL
        self.given = {"scale": scale} if group.laplace else {"sd": scale, "proportional": np.zeros(shape)}

    def energy(self) -> Array:
        return self.noise._energy(self.data, self.centre, self.given) + (self.data if self.group.in_logs else 0)

    def slopes(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each argument of the mean (0) and the scale (1): its sources, the gradient, and a root of curvature."""
        terms = self.noise._terms(self.data, self.centre, self.given)
        own = terms.by_argument["scale" if self.group.laplace else "sd"]
        # As in `Misfit`, the curvature grows where the scale is far too small for the whole group's misfit.
        growth = np.maximum(0, -own.power * own.gradient.mean(1, keepdims=True))
        chains = (
            (self.group.mean, terms.gradient, terms.root, self.mean if self.group.in_logs else 1),
            (self.group.scale, own.gradient, np.sqrt(own.information + growth), self.scale),
        )
        for kind, (formula, gradient, root, divisor) in enumerate(chains):
            for number, derivative in zip(formula.by, formula.derivatives(*self._arguments), strict=True):
                slope = np.where(np.isfinite(derivative), derivative, 0) / divisor  # a root has none at 0
                yield kind, self.group.sources[number], gradient * slope, root * slope


_NORMAL, _LAPLACE = Normal(1), Laplace(1)


class Readout:
    """Stands in for `Misfit`. `simulated` (n, k) are the simulator's outputs, and `values` is (n, d).

    The curvature is the Fisher information, with a row for each measurement's mean, and one for its scale.
    """

    def __init__(self, data: Array, groups: Sequence[Group], constants: Array, names: frozenset[str]) -> None:
        self.data, self.names, self.rows = Outputs(data), names, 2 * len(data)
        self._data, self._groups, self._constants = data, groups, constants
        sources = [g.sources[number] for g in groups for formula in (g.mean, g.scale) for number in formula.by]
        places = np.concatenate([np.empty(0, int), *sources])
        # It sums the gradients by source, in an order that does not depend on the batch.
        shape = places.max(initial=0) + 1, len(places)
        self._sums = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), shape)

    def _evaluated(self, simulated: Array, values: Array) -> list[_Evaluated]:
        inputs = np.hstack([simulated, values, np.broadcast_to(self._constants, (len(values), len(self._constants)))])
        return [_Evaluated(group, self._data, inputs) for group in self._groups]

    def energy(self, simulated: Array, values: Array) -> Array:
        failed = np.where(np.isfinite(simulated).all(1), 0, np.nan)  # a piecewise formula could hide that
        return sum((each.energy().sum(1) for each in self._evaluated(simulated, values)), failed)

    def derivatives(self, simulated: Array, values: Array) -> Derivatives:
        (n, k), d = simulated.shape, values.shape[1]
        slopes = [
            (each.group.rows + kind * len(self._data), *rest)
            for each in self._evaluated(simulated, values)
            for kind, *rest in each.slopes()
        ]
        sums = (self._sums @ np.hstack([np.empty((n, 0)), *(gradient for _, _, gradient, _ in slopes)]).T).T[:, : k + d]
        gradient = np.zeros((n, k + d))
        gradient[:, : sums.shape[1]] = sums

        def weigh(jacobian: Array) -> Array:
            weighed = np.zeros((len(jacobian), self.rows, jacobian.shape[2]))
            for rows, sources, _, root in slopes:
                if sources[0] < k:  # an argument is an output in all of its rows, or in none
                    weighed[:, rows] += root[:, :, None] * jacobian[:, sources]
            return weighed

        def direct() -> Array:
            weighed = np.zeros((n, self.rows, d))
            for rows, sources, _, root in slopes:
                own = (sources >= k) & (sources < k + d)
                weighed[:, rows[own], sources[own] - k] += root[:, own]
            return weighed

        own = np.stack([gradient[:, k:], np.zeros((n, d))], 1)
        return Derivatives(gradient[:, :k], weigh, own, direct if self.names else None)

    def predictions(self, simulated: Array, values: Array, generator: np.random.Generator | None = None) -> Array:
        """At one point, each measurement's mean, or with a generator, a new one."""
        out = np.empty(len(self._data))
        with np.errstate(all="ignore"):
            for each in self._evaluated(simulated[None], values[None]):
                if generator is None:
                    out[each.group.rows] = each.mean[0]
                else:
                    drawn = each.noise._draw(each.centre, each.given, generator)[0]
                    out[each.group.rows] = np.exp(drawn) if each.group.in_logs else drawn
        return out

    def scores(self, simulated: Array, values: Array) -> dict[Any, tuple[Array, Array]]:
        scores, means, names = np.empty(len(self._data)), np.empty(len(self._data)), np.empty(len(self._data), object)
        for each in self._evaluated(simulated[None], values[None]):
            scores[each.group.rows] = each.noise._scores(each.data, each.centre, each.given)[0]
            means[each.group.rows], names[each.group.rows] = each.mean[0], each.group.name
        return {name: (scores[names == name], means[names == name]) for name in dict.fromkeys(names)}

    def observed(self) -> dict[Any, dict[str, Any]]:
        return {None: {"data": self._data}}

    def pointwise(
        self, simulated: Array, values: Array, best: int, generator: np.random.Generator
    ) -> dict[Any, dict[str, Any]]:
        scores, mean, new, energy = np.empty((4, len(values), len(self._data)))
        for each in self._evaluated(simulated, values):
            rows, drawn = each.group.rows, each.noise._draw(each.centre, each.given, generator)
            scores[:, rows], mean[:, rows] = each.noise._scores(each.data, each.centre, each.given), each.mean
            new[:, rows], energy[:, rows] = np.exp(drawn) if each.group.in_logs else drawn, each.energy()
        return {None: {"residuals": scores[best], "predicted": mean, "replicated": new, "log_likelihood": -energy}}

    def objection(self, simulated: Array, values: Array) -> str | None:
        for each in self._evaluated(simulated[None], values[None]):
            for i in np.flatnonzero(~(np.isfinite(each.centre[0]) & (each.scale[0] > 0))):
                return (
                    f"for measurement {each.group.rows[i] + 1}, the observable {each.group.name!r} is "
                    f"{each.mean[0, i]:g} and its noise is {each.scale[0, i]:g}, where "
                    f"{'both' if each.group.in_logs else 'the noise'} must be above zero"
                )
        return None

    def landmarks(self, values: Array) -> list[Array]:
        return [self._data, self._constants]
