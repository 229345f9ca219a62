"""How far a prediction is from the data: −log likelihood, with its gradient and its Gauss-Newton weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr

from steinray._errors import InputError, suggestion
from steinray._models.calls import numbers
from steinray._models.labels import Labels
from steinray._models.likelihood.censoring import Censored, censored_scores, curvature_share, sides_by_output
from steinray._models.likelihood.noise import ArgumentTerms, Noise, Normal
from steinray._models.likelihood.noise_formula import PREDICTION, NoiseFormula, is_formula, parameters_in, parsed
from steinray._models.likelihood.tails import normal_hazard
from steinray._models.outputs import Outputs, data_field
from steinray._models.priors.distributions import LOG_ROOT_TAU
from steinray._models.priors.hierarchy import HierarchicalPrior
from steinray._models.priors.joint import NamedPrior, Prior, covariance_factor
from steinray._types import Array

_Weigh = Callable[[Array], Array]  # J (n, m, k) to R, so that RᵀR is the Gauss-Newton curvature


@dataclass(frozen=True)
class Derivatives:
    """Of −log likelihood at n points, for m observations and d parameters θ."""

    by_prediction: Array  # (n, m)
    weigh: _Weigh
    # (n, 2, d): with respect to the noise's own parameters, the gradient and the root of the diagonal curvature
    own: Array | None
    direct: Callable[[], Array] | None = None  # see `Linearisation`. Here it is by θ


class _Block(ABC):
    """The noise of one output. It sees the observed entries only, except in `draw`."""

    names: frozenset[str] = frozenset()  # parameters that belong to the noise
    _data: Array

    @property
    def sides(self) -> Array | None:
        """The flags of censoring, if there are any."""
        return None

    @abstractmethod
    def energy(self, predicted: Array, values: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, predicted: Array, values: Array, by_argument: Array) -> tuple[Array, _Weigh]:
        """Adds to `by_argument` (2, 3, n, d): the gradient, the information, and the gradient times its power.

        The first three are on log θ, for a θ that is an argument. The others are on θ, for one that is in a formula.
        """

    @abstractmethod
    def draw(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        """New observations about one prediction (k,), at one point (d,)."""

    @abstractmethod
    def replicate(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        """New observations (n, m) in place of the data, for each of n points."""

    @abstractmethod
    def log_likelihoods(self, predicted: Array, values: Array) -> Array | None:
        """Of each observation given the others (n, m), as leave-one-out needs. None if that has no closed form."""

    @abstractmethod
    def scores(self, predicted: Array, values: Array) -> Array:
        """One prediction's residuals, on the scale on which the noise would make them standard normal."""

    def objection(self, predicted: Array, values: Array) -> str | None:
        """Why one finite prediction has density zero, if the noise rules it out."""
        return None

    def landmarks(self, values: Array) -> list[Array]:
        """See `Target.landmarks`. A block that a released store may describe has none."""
        return []


def _other_size(field: str, size: int, wanted: int) -> InputError:
    return InputError(
        f"{field} is given for each of the {size} observations, so it does not apply to {wanted} new ones. "
        "Pass noise=False."
    )


def _place(field: str, name: str, prior: Prior, key: Any) -> Array | None:
    """The columns of θ that hold a parameter: in its shape, or by group for the output `key`. None if it is fixed."""
    if not isinstance(prior, NamedPrior):
        raise InputError(f"{field} names the parameter {name!r}, so prior must be a dict that holds it.")
    if name in prior.fixed:
        return None
    if name not in prior.distributions:
        raise InputError(f"{field}: prior has no {name!r}. {suggestion(name, [*prior.distributions, *prior.fixed])}")
    part = prior.layout.slices[name]
    if isinstance(prior, HierarchicalPrior) and name in prior.by:
        return part.start + prior.by[name].members[key]
    return np.arange(part.start, part.stop).reshape(prior.distributions[name].shape or 1)


def _formula(field: str, text: str, key: Any, outputs: Outputs, prior: Prior, declared: Any) -> NoiseFormula:
    try:
        names = parameters_in(text)
    except InputError as error:
        raise InputError(f"{field}: {text!r:.80} is neither a name in prior nor a formula. {error}") from None
    if PREDICTION in parsed(text).names and PREDICTION in (prior.declared or ()):
        raise InputError(f"{field}: in {text!r:.80}, F is the prediction. Give the parameter F another name.")
    known, columns, m = dict[str, Array](), dict[str, Array](), len(outputs.data[key])
    for name in names:
        if (place := _place(field, name, prior, key)) is None:
            fixed = np.atleast_1d(prior.fixed[name])
            known[name] = outputs.in_order(key, f"{field}: {name}", fixed, Labels.of(declared[name]))
        else:
            columns[name] = place
        if (shape := (known | columns)[name].shape) not in ((1,), (m,)):
            raise InputError(
                f"{field}: prior[{name!r}] is in the noise's formula, so it must hold one number or {m}, to match "
                f"{data_field(key)}. Its shape is {shape}."
            )
    return NoiseFormula(text, known, columns)


class _Independent(_Block):
    _formulas: Mapping[str, NoiseFormula] = MappingProxyType({})  # by argument. An earlier release pickled none
    _censored: Censored | None = None

    def __init__(self, field: str, noise: Noise, key: Any, outputs: Outputs, prior: Prior, declared: Any) -> None:
        data = outputs.data[key]
        self._field, self._noise, self._key, m = field, noise, key, len(data)
        self._seen = np.flatnonzero(~np.isnan(data))
        self._data = data[self._seen]
        if (bad := ~noise._accepts(self._data)).any():
            raise InputError(
                f"{data_field(key)}[{self._seen[bad][0]}] is {self._data[bad][0]:g}, but {type(noise).__name__} "
                f"noise takes {noise._takes}. Mark a missing value with NaN, or choose another noise model."
            )
        self._known: dict[str, Array] = {}  # (1,) or (m,)
        self._columns: dict[str, Array] = {}  # of θ: (1,) or (m,)
        for argument, given in noise._arguments.items():
            if isinstance(given, str) and given not in (prior.declared or ()) and is_formula(given):
                self._add_formula(argument, _formula(field, given, key, outputs, prior, declared))
                continue
            if isinstance(given, str):
                self.names |= {given}
                self._look_up(argument, given, prior)
            else:
                self._known[argument] = np.atleast_1d(given)
            if argument in self._known:
                labels = Labels.of(declared[given]) if isinstance(given, str) else noise._labels.get(argument)
                self._known[argument] = outputs.in_order(key, f"{field}: {argument}", self._known[argument], labels)
        for argument, array in (self._known | self._columns).items():
            if array.shape not in ((1,), (m,)):
                source = noise._arguments[argument]
                what = f"prior[{source!r}] is the noise's {argument}, so it" if isinstance(source, str) else argument
                raise InputError(
                    f"{field}: {what} must hold one number or {m}, to match {data_field(key)}. "
                    f"Its shape is {array.shape}."
                )
        noise._check_known({name: np.broadcast_to(array, m)[self._seen] for name, array in self._known.items()})

    def censor(self, sides: Array) -> None:
        self._censored = Censored(self._noise, sides, [*self._columns, *self._formulas])

    @property
    def _law(self) -> Noise | Censored:
        return self._censored or self._noise

    @property
    def sides(self) -> Array | None:
        return self._censored.sides if self._censored else None

    def _look_up(self, argument: str, name: str, prior: Prior) -> None:
        if (columns := _place(self._field, name, prior, self._key)) is None:
            self._known[argument] = np.atleast_1d(prior.fixed[name])
            return
        assert isinstance(prior, NamedPrior)
        if (prior.distributions[name].lowest() < 0).any():
            raise InputError(
                f"prior[{name!r}] allows a negative noise {argument}. Use a positive law, such as 'halfnormal(1)'."
            )
        self._columns[argument] = columns

    def _add_formula(self, argument: str, formula: NoiseFormula) -> None:
        self.names |= {*formula.known, *formula.columns}
        if formula.columns or PREDICTION in parsed(formula.text).names:
            self._formulas = {**self._formulas, argument: formula}
        else:
            size = max(map(len, formula.known.values()), default=1)
            self._known[argument] = formula.value(np.zeros((1, size)), np.zeros((1, 0)), np.arange(size))[0].copy()

    def _given(self, predicted: Array, values: Array, at: Array) -> dict[str, Array]:
        """Each argument, for the observations `at`. Contiguous, since NumPy may round a strided array differently."""
        given = {name: array[at] if len(array) > 1 else array for name, array in self._known.items()}
        given |= {name: values.take(c[at] if len(c) > 1 else c, 1) for name, c in self._columns.items()}
        for name, formula in self._formulas.items():
            value = formula.value(predicted, values, at)
            given[name] = np.where(value >= 0, value, np.nan)
        return {name: np.broadcast_to(array, (len(values), len(at))).copy() for name, array in given.items()}

    def energy(self, predicted: Array, values: Array) -> Array:
        return self._law._energy(self._data, predicted, self._given(predicted, values, self._seen)).sum(1)

    def derivatives(self, predicted: Array, values: Array, by_argument: Array) -> tuple[Array, _Weigh]:
        terms = self._law._terms(self._data, predicted, self._given(predicted, values, self._seen))
        gradient, root = terms.gradient, terms.root
        for argument, columns in self._columns.items():
            self._add(by_argument[0], columns, terms.by_argument[argument], 1)
        for argument, formula in self._formulas.items():
            own = terms.by_argument[argument]
            for name, derivative in formula.log_derivatives(predicted, values, self._seen).items():
                if name == PREDICTION:
                    gradient = gradient + own.gradient * derivative
                    root = np.hypot(root, np.sqrt(own.curvature) * derivative)
                else:
                    self._add(by_argument[1], formula.columns[name], own, derivative)
        return gradient, lambda jacobian: jacobian * root[:, :, None]

    def _add(self, sums: Array, columns: Array, own: ArgumentTerms, derivative: Array | float) -> None:
        """`derivative` is that of the argument's logarithm, by the coordinate that `sums` are on."""
        each = np.stack(
            [own.gradient * derivative, own.information * derivative**2, own.gradient * own.power * derivative**2]
        )
        if len(columns) == 1:
            sums[:, :, columns[0]] += each.sum(2)
        else:
            np.add.at(sums.T, columns[self._seen], each.T)

    def draw(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        in_formulas = (array for each in self._formulas.values() for array in {**each.known, **each.columns}.values())
        at = np.arange(len(predicted))
        for array in (*(self._known | self._columns).values(), *in_formulas):
            if len(array) not in (1, len(predicted)):
                if array.dtype.kind != "i" or np.ptp(values[array]):  # a prediction for one group has one value
                    raise _other_size(self._field, len(array), len(predicted))
                at = np.zeros_like(at)
        given = self._given(predicted[None], values[None], at)
        # Where an observation is missing, its arguments have not been checked, and may be missing too.
        usable = np.all([np.isfinite(array[0]) & (array[0] >= 0) for array in given.values()] or [True], axis=0)
        given = {name: np.where(usable, array, 1) for name, array in given.items()}
        return np.where(usable, self._noise._draw(predicted[None], given, generator)[0], np.nan)

    def replicate(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        given = self._given(predicted, values, self._seen)
        usable = np.all([np.isfinite(array) for array in (predicted, *given.values())], axis=0)
        given = {name: np.where(usable, array, 1) for name, array in given.items()}
        return np.where(usable, self._noise._draw(predicted, given, generator), np.nan)

    def log_likelihoods(self, predicted: Array, values: Array) -> Array | None:
        return -self._law._energy(self._data, predicted, self._given(predicted, values, self._seen))

    def scores(self, predicted: Array, values: Array) -> Array:
        given = self._given(predicted[None], values[None], self._seen)
        return self._law._scores(self._data, predicted[None], given)[0]

    def landmarks(self, values: Array) -> list[Array]:
        """A formula may be defined only for predictions like the data, and a limit matters only near them."""
        perfect = np.tile(self._data, (len(values), 1))
        own = [formula.value(perfect, values, self._seen) for formula in self._formulas.values()]
        own += [self._censored.sides] if self._censored else []
        return [self._data, self.energy(perfect, values), *own] if own else []

    def objection(self, predicted: Array, values: Array) -> str | None:
        given = self._given(predicted[None], values[None], self._seen)
        energy = self._law._energy(self._data, predicted[None], given)[0]
        for argument, formula in self._formulas.items():
            value = formula.value(predicted[None], values[None], self._seen)[0]
            for i in np.flatnonzero(~np.isfinite(energy) & ~(value > 0))[:1]:
                return (
                    f"the noise's {argument}, {formula.text}, is {value[i]:g} for {data_field(self._key)}"
                    f"[{self._seen[i]}], where forward returned {predicted[i]:g}, but it must be above zero"
                )
        bad = np.flatnonzero(~np.isfinite(energy) & (predicted <= 0) & (predicted > -1e100))  # not an overflow
        if not (self._noise._needs and len(bad)):
            return None
        return (
            f"forward returned {predicted[bad[0]]:g} for {data_field(self._key)}[{self._seen[bad[0]]}], "
            f"where {type(self._noise).__name__} noise needs {self._noise._needs}"
        )


class _Correlated(_Block):
    def __init__(self, field: str, covariance: Array, data: Array) -> None:
        seen = ~np.isnan(data)
        factor = covariance_factor(field, covariance[np.ix_(seen, seen)])
        self._field, self._data = field, data[seen]
        self._whiten = solve_triangular(factor, np.eye(len(factor)), lower=True)
        self._constant = np.log(np.diag(factor)).sum() + len(factor) * LOG_ROOT_TAU
        self._covariance, self._whole_factor = covariance, factor if seen.all() else None

    def _residual(self, predicted: Array) -> Array:
        return self._whiten @ (predicted - self._data)[:, :, None]

    def scores(self, predicted: Array, values: Array) -> Array:
        return -self._residual(predicted[None])[0, :, 0]

    def energy(self, predicted: Array, values: Array) -> Array:
        return (self._residual(predicted)[:, :, 0] ** 2).sum(1) / 2 + self._constant

    def derivatives(self, predicted: Array, values: Array, by_argument: Array) -> tuple[Array, _Weigh]:
        return (self._whiten.T @ self._residual(predicted))[:, :, 0], lambda jacobian: self._whiten @ jacobian

    def draw(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        if len(predicted) != len(self._covariance):
            raise _other_size(self._field, len(self._covariance), len(predicted))
        if self._whole_factor is None:
            self._whole_factor = covariance_factor(self._field, self._covariance)
        return predicted + self._whole_factor @ generator.standard_normal(len(predicted))

    def replicate(self, predicted: Array, values: Array, generator: np.random.Generator) -> Array:
        return predicted + np.linalg.solve(self._whiten, generator.standard_normal(predicted.shape).T).T

    def log_likelihoods(self, predicted: Array, values: Array) -> Array | None:
        """With the precision P, observation i has the variance 1/Pᵢᵢ given the others, and lies (Pr)ᵢ/Pᵢᵢ off."""
        if self.sides is not None:
            return None
        pull, precision = (predicted - self._data) @ self._whiten.T @ self._whiten, (self._whiten**2).sum(0)
        return (np.log(precision) - pull**2 / precision) / 2 - LOG_ROOT_TAU


_UNRELATED = 1e-9  # a correlation that rounding can leave


class _CensoredCorrelated(_Correlated):
    """The censored observations are whitened last, so each of their residuals is conditional on all the exact ones."""

    def __init__(self, field: str, covariance: Array, data: Array, sides: Array) -> None:
        super().__init__(field, covariance, data)
        seen, order, exact = np.flatnonzero(~np.isnan(data)), np.argsort(sides != 0, kind="stable"), (sides == 0).sum()
        factor = covariance_factor(field, covariance[np.ix_(seen[order], seen[order])])
        last = factor[exact:, exact:] / np.diag(factor)[exact:, None]
        for later, earlier in np.argwhere(abs(np.tril(last, -1)) > _UNRELATED):
            first, second = seen[order[exact + np.array([earlier, later])]]
            raise InputError(
                f"{field}: the censored observations {first} and {second} are correlated, even given the exact ones, "
                "and their joint probability is not supported. Mark one as missing, or use independent noise."
            )
        back = np.argsort(order)
        self._whiten = solve_triangular(factor, np.eye(len(factor)), lower=True)[np.ix_(back, back)].copy()
        self._constant, self._sides = np.log(np.diag(factor)[:exact]).sum() + exact * LOG_ROOT_TAU, sides

    @property
    def sides(self) -> Array | None:
        return self._sides

    def scores(self, predicted: Array, values: Array) -> Array:
        exact = super().scores(predicted, values)
        return np.where(self._sides, censored_scores(self._sides, -log_ndtr(-self._sides * exact)), exact)

    def energy(self, predicted: Array, values: Array) -> Array:
        residual = self._residual(predicted)[:, :, 0]
        return np.where(self._sides, -log_ndtr(self._sides * residual), residual**2 / 2).sum(1) + self._constant

    def derivatives(self, predicted: Array, values: Array, by_argument: Array) -> tuple[Array, _Weigh]:
        residual, sides = self._residual(predicted), self._sides[:, None]
        gradient = np.where(sides, -sides * normal_hazard(sides * residual), residual)
        root = np.where(sides, np.sqrt(curvature_share(sides * residual)), 1)
        return (self._whiten.T @ gradient)[:, :, 0], lambda jacobian: root * (self._whiten @ jacobian)

    def landmarks(self, values: Array) -> list[Array]:
        return [self._data, self._sides, np.diag(self._whiten)]


def _block(
    field: str, noise: Any, key: Any, outputs: Outputs, prior: Prior, declared: Any, sides: Array | None
) -> _Block:
    if isinstance(noise, type) and issubclass(noise, Noise):
        raise InputError(f"{field}: give {noise.__name__} its arguments, as in sr.noise.{noise.__name__}(...).")
    if noise is None or isinstance(noise, bool | Mapping) or hasattr(noise, "ppf"):
        raise InputError(
            f"{field} must be a sd, a covariance, a name in prior, a formula, or a model from sr.noise, not "
            f"{type(noise).__name__}. For an unknown sd, put 'sigma': 'halfnormal(1)' in prior, and pass noise='sigma'."
        )
    if not isinstance(noise, Noise | str):
        array, data = numbers(field, noise), outputs.data[key]
        axes = range(array.ndim if len(set(array.shape)) == 1 else 0)  # of a vector or a square matrix
        noise, m = outputs.in_order(key, field, array, *(Labels.of(noise, axis) for axis in axes)), len(data)
        if noise.shape == (m, m):
            return _Correlated(field, noise, data) if sides is None else _CensoredCorrelated(field, noise, data, sides)
        if noise.shape not in ((), (1,), (m,)):
            raise InputError(
                f"{field} must be one sd, {m} sds or a ({m}, {m}) covariance, to match {data_field(key)}. "
                f"Its shape is {noise.shape}."
            )
    block = _Independent(field, noise if isinstance(noise, Noise) else Normal(noise), key, outputs, prior, declared)
    if sides is not None:
        block.censor(sides)
    return block


def _noise_by_output(noise: Any, outputs: Outputs) -> dict[Any, tuple[str, Any]]:
    if not isinstance(noise, Mapping):
        return dict.fromkeys(outputs.data, ("noise", noise))
    if not outputs.named:
        raise InputError("noise is a dict, so data must be one with the same keys. Or use a model from sr.noise.")
    for key in noise:
        if key not in outputs.data:
            raise InputError(f"noise: data has no output {key!r}. {suggestion(str(key), map(str, outputs.data))}")
    for key in outputs.data:
        if key not in noise:
            raise InputError(f"noise has no entry for the output {key!r} of data.")
    return {key: (f"noise[{key!r}]", noise[key]) for key in outputs.data}


class Misfit:
    """−log likelihood, of all the outputs. `predicted` (n, m) is at the observed entries, and `values` is (n, d)."""

    def __init__(self, noise: Any, outputs: Outputs, prior: Prior, declared: Any, censored: Any = None) -> None:
        """`declared` is the prior as the user gave it, where a fixed vector still has its labels."""
        sides = sides_by_output(censored, outputs)
        self.blocks = {
            key: _block(field, own, key, outputs, prior, declared, sides.get(key))
            for key, (field, own) in _noise_by_output(noise, outputs).items()
        }
        self.names = frozenset[str]().union(*(block.names for block in self.blocks.values()))
        ends = np.cumsum([0, *((~np.isnan(data)).sum() for data in outputs.data.values())])
        self._parts = [(block, slice(*ends[i : i + 2])) for i, block in enumerate(self.blocks.values())]

    @property
    def rows(self) -> int:
        """Of what `Derivatives.weigh` gives."""
        return int(self._parts[-1][1].stop)

    def energy(self, predicted: Array, values: Array) -> Array:
        energy = np.zeros(len(values))
        for block, part in self._parts:
            energy += block.energy(np.ascontiguousarray(predicted[:, part]), values)
        return energy

    @property
    def independent(self) -> bool:
        return all(isinstance(block, _Independent) for block in self.blocks.values())

    def energies(self, predicted: Array, values: Array) -> Array:
        """Of each observation (n, m), if they are `independent`."""
        each = (block.log_likelihoods(predicted[:, part], values) for block, part in self._parts)
        return -np.hstack([own for own in each if own is not None])

    def objection(self, predicted: Array, values: Array) -> str | None:
        """Why one point's finite prediction has density zero, if its noise rules it out."""
        return next(filter(None, (block.objection(predicted[part], values) for block, part in self._parts)), None)

    def scores(self, predicted: Array, values: Array) -> dict[Any, tuple[Array, Array]]:
        """For each output of one point: its residuals as normal scores, and its prediction."""
        return {
            key: (block.scores(predicted[part], values), predicted[part])
            for key, (block, part) in zip(self.blocks, self._parts, strict=True)
        }

    def observed(self) -> dict[Any, dict[str, Any]]:
        """For each output, the fields of `Series` that need no draw."""
        return {key: {"data": block._data, "censored": block.sides} for key, block in self.blocks.items()}

    def pointwise(
        self, predicted: Array, values: Array, best: int, generator: np.random.Generator
    ) -> dict[Any, dict[str, Any]]:
        """For each output, the other fields of `Series`. The residuals are those of the point numbered `best`."""
        return {
            key: {
                "residuals": block.scores(predicted[best, part], values[best]),
                "predicted": predicted[:, part],
                "replicated": block.replicate(predicted[:, part], values, generator),
                "log_likelihood": block.log_likelihoods(predicted[:, part], values),
            }
            for key, (block, part) in zip(self.blocks, self._parts, strict=True)
        }

    def landmarks(self, values: Array) -> list[Array]:
        return [array for block in self.blocks.values() for array in block.landmarks(values)]

    def derivatives(self, predicted: Array, values: Array) -> Derivatives:
        by_argument = np.zeros((2, 3, *values.shape))
        each = [
            block.derivatives(np.ascontiguousarray(predicted[:, part]), values, by_argument)
            for block, part in self._parts
        ]

        def weigh(jacobian: Array) -> Array:
            roots = [own(jacobian[:, part]) for (_, own), (_, part) in zip(each, self._parts, strict=True)]
            return roots[0] if len(roots) == 1 else np.concatenate(roots, 1)

        # The information alone makes Newton steps stall where the noise is far too small for the misfit.
        # For a normal sd, this sum is 2 max(m, ‖r‖²).
        gradients, information, growth = by_argument.swapaxes(0, 1)
        in_logs, in_formulas = np.stack([gradients, np.sqrt(information + np.maximum(0, -growth))], 2)
        own = np.divide(in_logs, values[:, None, :], out=np.zeros_like(in_logs), where=in_logs != 0)
        if in_formulas.any():
            both = np.stack([own[:, 0] + in_formulas[:, 0], np.hypot(own[:, 1], in_formulas[:, 1])], 1)
            own = np.where(in_formulas != 0, both, own)
        return Derivatives(np.concatenate([gradient for gradient, _ in each], 1), weigh, own if self.names else None)
