"""Observations of which only a limit is known. Each has a side: −1 if the truth is at or below it, 1 if at or above."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from steinray._errors import InputError, suggestion
from steinray._models.calls import numbers
from steinray._models.labels import Labels
from steinray._models.likelihood.noise import ArgumentTerms, Noise, Terms
from steinray._models.likelihood.tails import Tail, normal_hazard, tail
from steinray._models.outputs import Outputs, data_field, keyed
from steinray._types import Array

_MEANING = "0 for an exact value, -1 where the truth is at or below the datum, and 1 where it is at or above"
_STEP = 1e-4  # of central differences, on the logarithm of an argument by which a tail has no closed derivative
_CLEAR = 30  # sds from a limit. The curvature has reached 0 or 1 there, and further out its formula cancels


def _sides(field: str, given: Any, key: Any, outputs: Outputs) -> Array:
    data, sides = outputs.data[key], np.atleast_1d(numbers(field, given))
    if sides.any() and any(isinstance(flag, bool | np.bool_) for flag in np.ravel(np.array(given, object))):
        raise InputError(f"{field} holds True and False, which do not say on which side. Use {_MEANING}.")
    if sides.size in sides.shape:
        sides = outputs.in_order(key, field, sides.ravel(), Labels.of(given))
    if sides.shape != data.shape:
        raise InputError(
            f"{field} must hold {len(data)} flags, to match {data_field(key)}. Its shape is {sides.shape}."
        )
    missing = np.isnan(data)
    for i in np.flatnonzero(~np.isin(sides, (-1, 0, 1)) & ~(missing & np.isnan(sides))):
        raise InputError(f"{field}[{i}] is {sides[i]:g}. Use {_MEANING}.")
    for i in np.flatnonzero(missing & (abs(sides) == 1)):
        raise InputError(f"{field}[{i}] is {sides[i]:g}, but {data_field(key)}[{i}] is missing. Put the limit there.")
    return sides[~missing]


def sides_by_output(censored: Any, outputs: Outputs) -> dict[Any, Array]:
    """At the observed entries of each output that has a censored one."""
    if censored is None:
        return {}
    if not keyed(censored):
        if len(outputs.data) > 1:
            raise InputError("data has several outputs, so censored must be a dict of flags, by output.")
        given = dict.fromkeys(outputs.data, ("censored", censored))
    elif not outputs.named:
        raise InputError("censored is a dict or a table, so data must be one with the same keys.")
    else:
        given = {key: (f"censored[{key!r}]", part) for key, part in censored.items()}
    for key in given.keys() - outputs.data.keys():
        raise InputError(f"censored: data has no output {key!r}. {suggestion(str(key), map(str, outputs.data))}")
    sides = {key: _sides(field, part, key, outputs) for key, (field, part) in given.items()}
    return {key: each for key, each in sides.items() if each.any()}


def curvature_share(inside: Array) -> Array:
    """How much of an exact normal observation's curvature a censored one has, so many sds on its side of the limit."""
    inside = np.clip(inside, -_CLEAR, _CLEAR)
    return normal_hazard(inside) * (normal_hazard(inside) + inside)


def censored_scores(sides: Array, energy: Array) -> Array:
    """Each is put at a random place within its tail, so that under the true model the scores are exactly normal."""
    return -sides * ndtri_exp(np.log(np.random.default_rng(1).random(len(sides))) - energy)


class Censored:
    """Stands in for a `Noise`, where some of the data are limits. `varying` are its arguments that are not known."""

    def __init__(self, noise: Noise, sides: Array, varying: Collection[str]) -> None:
        self.sides, self._noise, self._varying = sides, noise, tuple(varying)
        self._at = np.flatnonzero(sides)

    def _tail(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Tail:
        at = self._at
        with np.errstate(all="ignore"):
            given = {name: array.take(at, 1) for name, array in given.items()}
            return tail(self._noise, data[at], self.sides[at], mean.take(at, 1), given)

    def _put(self, exact: Array, censored: Array) -> Array:
        whole = exact.copy()
        whole[:, self._at] = censored
        return whole

    def _energy(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        return self._put(self._noise._energy(data, mean, given), self._tail(data, mean, given).energy)

    def _differenced(self, name: str, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        up, down = (self._tail(data, mean, {**given, name: given[name] * np.exp(step)}) for step in (_STEP, -_STEP))
        return (up.energy - down.energy) / (2 * _STEP)

    def _terms(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Terms:
        """The curvature is an exact observation's, times the share that a normal tail of this probability has."""
        exact, found, at = self._noise._terms(data, mean, given), self._tail(data, mean, given), self._at
        share = curvature_share(ndtri_exp(-found.energy))

        def put(whole: Array, censored: Array) -> Array:
            """What is certain has no derivatives, though its formulas may give 0 · ∞, as where F is 0."""
            return self._put(whole, np.where(found.energy == 0, 0, censored))

        by_argument = {}
        for name in self._varying:
            own, closed = exact.by_argument[name], found.by_argument.get(name)
            gradient = put(own.gradient, self._differenced(name, data, mean, given) if closed is None else closed)
            by_argument[name] = ArgumentTerms(gradient, put(own.information, own.information[:, at] * share), own.power)
        return Terms(put(exact.gradient, found.by_mean), put(exact.root, exact.root[:, at] * share**0.5), by_argument)

    def _scores(self, data: Array, mean: Array, given: Mapping[str, Array]) -> Array:
        scores = censored_scores(self.sides[self._at], self._tail(data, mean, given).energy)
        return self._put(self._noise._scores(data, mean, given), scores)
