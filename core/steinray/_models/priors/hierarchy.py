"""Priors that name other parameters, or that give a parameter an entry for each group.

Each entry is its law's quantile at Φ(z), given its parents' values. So z is standard normal still, and the map from z
to θ is triangular: it is the non-centred form, for any law.
"""

import graphlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from steinray._errors import InputError, suggestion
from steinray._layout import label_text
from steinray._models.groups import Factor, factor_named
from steinray._models.priors.distributions import Distribution
from steinray._models.priors.joint import Gaussian, NamedPrior, Prior, build_prior
from steinray._models.priors.written import Written, parse
from steinray._types import Array

_STEP = 1e-6  # relative, of the central differences by a law's argument
_TRIED, _MOST_NUMBERS = 1000, 10**6  # draws of the parents, all of which must suit the law that names them


@dataclass(frozen=True)
class _Conditional:
    """A law whose arguments depend on other parameters. Every array has the parameter's shape."""

    written: Written
    known: tuple[Array | None, ...]  # each argument, or None where it is a parameter
    parents: Mapping[int, Array]  # by the number of such an argument: its columns

    def arguments(self, values: Array) -> list[Any]:
        """Each is (n, *shape), and NaN where together they break the law's condition."""
        given = [values.take(self.parents[i], 1) if each is None else each for i, each in enumerate(self.known)]
        given = list(np.broadcast_arrays(*given))
        valid = self.written.holds(*given)
        return given if valid.all() else [np.where(valid, each, np.nan) for each in given]

    def at(self, values: Array) -> Distribution:
        return self.written.build(*self.arguments(values))

    def by_parent(self, number: int, z: Array, values: Array) -> Array:
        """The derivative by one argument, at a fixed z."""
        given = self.arguments(values)
        step = _STEP * (abs(given[number]) + (0 if (given[number] > 0).all() else 1))
        up, down = (
            self.written.build(*given[:number], given[number] + side * step, *given[number + 1 :]).to_user(z)
            for side in (1, -1)
        )
        return (up - down) / (2 * step)


def _parents_first(written: Mapping[str, Written], declared: Collection[str]) -> list[str]:
    for name, each in written.items():
        for parent in (parent for parent in each.names if parent not in declared):
            advice = suggestion(parent, [other for other in declared if other != name]) if len(declared) > 1 else ""
            raise InputError(f"prior[{name!r}] names {parent!r}, which has no prior. {advice}".rstrip())
    try:
        graph = {name: written[name].names if name in written else [] for name in declared}
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " → ".join(reversed(error.args[1]))
        raise InputError(f"prior: these priors name each other in a cycle: {cycle}. One must come first.") from None


def _numbered(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _holders(name: str, factor: Factor | None, parent: str, outer: Factor) -> Array:
    """The entry of `parent`, which is by `outer`, that each entry of `name` takes."""
    if factor is None or (holders := factor.within(outer)) is None:
        raise InputError(
            f"prior[{name!r}] names {parent!r}, which has an entry for each {outer.name}. So {name!r} must be by "
            f"{outer.name} too, or by a group that lies within one {outer.name}."
        )
    return holders


_Block: TypeAlias = Callable[[Array], Array]  # a parameter's own part (n, *shape) of an array (n, d)


class HierarchicalPrior(NamedPrior):
    """`by` has the factor of each grouped parameter. In `distributions`, a law is given its parents' medians."""

    def __init__(self, given: Mapping[str, Any], written: Mapping[str, Written], factors: Mapping[str, Factor]) -> None:
        order = _parents_first(written, given)
        self.by = {
            name: factor_named(f"prior[{name!r}]", each.group, factors) for name, each in written.items() if each.group
        }
        self.parents = {name: each.names for name, each in written.items()}
        plain = {name: entry for name, entry in given.items() if name not in written}
        super().__init__(plain | dict.fromkeys(written, "normal(0, 1)"))
        laws, places = dict(self.distributions), {}
        medians = self.fixed | {name: law.to_user(np.zeros((1, *law.shape)))[0] for name, law in laws.items()}
        for name in filter(written.__contains__, order):
            places[name] = self._places(name, written[name], medians)
            arguments = [np.ravel(medians.get(each, each))[at] for each, at in places[name]]  # type: ignore[arg-type]
            laws[name] = written[name].checked(f"prior[{name!r}]", *arguments)
            medians[name] = laws[name].to_user(np.zeros((1, *laws[name].shape)))[0]
        super().__init__({name: laws.get(name, entry) for name, entry in given.items()})
        entries = tuple((name, tuple(map(label_text, factor.labels))) for name, factor in self.by.items())
        self.layout = replace(self.layout, entries=entries)
        self._order = [name for name in order if name in laws]
        self._conditionals = {
            name: self._conditional(written[name], own)
            for name, own in places.items()
            if any(parent in laws for parent in written[name].names)
        }
        self._require_suitable_parents()

    def _places(self, name: str, written: Written, medians: Mapping[str, Array]) -> list[tuple[float | str, Array]]:
        """Each argument, and which of its numbers each of the parameter's entries takes."""
        factor, places = self.by.get(name), []
        for argument in written.arguments:
            shape = medians[argument].shape if isinstance(argument, str) else ()
            outer = self.by.get(argument) if isinstance(argument, str) else None
            places.append(_holders(name, factor, str(argument), outer) if outer else _numbered(shape))
        try:
            shape = (len(factor.labels),) if factor else np.broadcast_shapes(*map(np.shape, places))
            return [(each, np.broadcast_to(at, shape)) for each, at in zip(written.arguments, places, strict=True)]
        except ValueError:
            shapes = " and ".join(f"{parent!r} has shape {medians[parent].shape}" for parent in written.names)
            wanted = f"one number, or one for each {factor.name}" if factor else "the same shape"
            raise InputError(f"prior[{name!r}]: the parameters that it names need {wanted}, but {shapes}.") from None

    def _conditional(self, written: Written, places: list[tuple[float | str, Array]]) -> _Conditional:
        known, parents = list[Array | None](), {}
        for number, (argument, at) in enumerate(places):
            if isinstance(argument, str) and argument in self.distributions:
                parents[number] = self.layout.slices[argument].start + at
            value = self.fixed.get(argument) if isinstance(argument, str) else argument
            known.append(None if value is None else np.ravel(value)[at])
        return _Conditional(written, tuple(known), parents)

    def _require_suitable_parents(self) -> None:
        tried = max(2, min(_TRIED, _MOST_NUMBERS // self.layout.size))
        values = self.to_user(np.random.default_rng(0).standard_normal((tried, self.layout.size)))
        for name, each in self._conditionals.items():
            if np.isnan(each.arguments(values)).any():
                raise InputError(
                    f"{each.written.needs(f'prior[{name!r}]')}, but the priors of the parameters in "
                    f"{each.written.text!r} allow otherwise. Give them priors that do not, such as 'halfnormal(1)' "
                    "for a sd."
                )

    def _laws(self, values: Array) -> Iterator[tuple[slice, Distribution, _Block]]:
        """Parents first. Each law is built as its turn comes, so `values` may be filled in along the way."""
        for name in self._order:
            part, shape, conditional = self.layout.slices[name], self.distributions[name].shape, self._conditionals

            def block(array: Array, part: slice = part, shape: tuple[int, ...] = shape) -> Array:
                return np.ascontiguousarray(array[:, part]).reshape(len(array), *shape)

            yield part, conditional[name].at(values) if name in conditional else self.distributions[name], block

    def _each(self, method: str, *arrays: Array) -> Array:
        """The last of `arrays` is θ, unless θ is what is asked for."""
        out = np.empty_like(arrays[0])
        with np.errstate(all="ignore"):
            for part, law, block in self._laws(out if method == "to_user" else arrays[-1]):
                out[:, part] = getattr(law, method)(*map(block, arrays)).reshape(out[:, part].shape)
        return out

    def stretch(self, z: Array, values: Array) -> Array:
        """The derivative of each entry of θ by its own z."""
        return self._each("derivative", z, values)

    def moved_alone(self, z: Array, values: Array) -> Array:
        """Each entry at z, if its parents stayed at `values`."""
        out = np.empty_like(z)
        for part, law, block in self._laws(values):
            out[:, part] = law.to_user(block(z)).reshape(out[:, part].shape)
        return out

    def holding(self, z: Array, values: Array, held: Array) -> tuple[Array, Array]:
        """The z and θ at which the columns `held` (d,) keep their `values`, and the others their z."""
        z, values = z.copy(), values.copy()
        for part, law, block in self._laws(values):
            shape = z[:, part].shape
            if held[part].any():
                z[:, part] = np.where(held[part], law.from_user(block(values)).reshape(shape), z[:, part])
            if not held[part].all():
                values[:, part] = np.where(held[part], values[:, part], law.to_user(block(z)).reshape(shape))
        return z, values

    def redrawn(self, values: Array, kept: Mapping[str, int], generator: np.random.Generator) -> Array:
        """One θ (1, d), with each grouped parameter's entries all alike: its entry in `kept`, or else a new draw."""
        values = values.copy()
        for name, (part, law, _) in zip(self._order, self._laws(values), strict=True):
            if name in kept:
                values[:, part] = values[:, part][:, [kept[name]]]
            elif name in self.by:
                values[:, part] = law.to_user(np.full_like(values[:, part], generator.standard_normal()))[:, :1]
        return values

    def pull_back(self, jacobian: Array, z: Array, values: Array) -> Array:
        jacobian = jacobian.copy()
        for name in filter(self._conditionals.__contains__, reversed(self._order)):
            part, conditional = self.layout.slices[name], self._conditionals[name]
            for number, columns in conditional.parents.items() if jacobian[:, :, part].any() else ():
                slope = conditional.by_parent(number, z[:, part].reshape(len(z), *columns.shape), values)
                terms = jacobian[:, :, part] * slope.reshape(len(z), 1, -1)
                for column in np.unique(columns):
                    jacobian[:, :, column] += terms[:, :, columns.ravel() == column].sum(2)
        return super().pull_back(jacobian, z, values)

    def ancestors(self, names: Collection[str]) -> set[str]:
        """With the names themselves."""
        found = set(names)
        for name in reversed(self._order):
            found.update(self.parents.get(name, ()) if name in found else ())
        return found


def prior_of(given: Gaussian | Mapping[str, Any], factors: Mapping[str, Factor]) -> Prior:
    texts = {name: each for name, each in given.items() if isinstance(each, str)} if isinstance(given, Mapping) else {}
    parsed = {name: parse(f"prior[{name!r}]", text) for name, text in texts.items()}
    written = {name: each for name, each in parsed.items() if each.names or each.group}
    return HierarchicalPrior(given, written, factors) if written and isinstance(given, Mapping) else build_prior(given)
