"""A simulator, data and a prior: Gauss-Newton curvature from first derivatives alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from steinray._models.axes import Annotations, of_prior
from steinray._models.base import Computed, Description, Evaluation, Linearisation, Model, Order, Target
from steinray._models.calls import CallLog, difference_step, require_callable
from steinray._models.external.base import Connected, External, require_single
from steinray._models.functions import Arguments, UserFunction
from steinray._models.groups import factors_of
from steinray._models.jacobians import Jacobian, implicit_parts
from steinray._models.likelihood.misfit import Misfit
from steinray._models.likelihood.products import reading_only
from steinray._models.likelihood.readout import Readout
from steinray._models.likelihood.residuals import residual_warnings
from steinray._models.outputs import Outputs
from steinray._models.population import Population, population_of
from steinray._models.priors.hierarchy import HierarchicalPrior, prior_of
from steinray._models.priors.joint import Gaussian
from steinray._models.series import Design, Series
from steinray._models.source import source_of
from steinray._models.tangent import Tangent
from steinray._types import Array

_MOST_KEPT = 500  # observations. A longer prediction is not worth sending back and interpolating
# Numbers of one parameter, past which it is a field: with any prior, and with one that was written for a field.
_LONG, _LONG_IF_IMPLICIT = 500, 128


class InverseProblem(Model):
    """The posterior of a simulator's parameters, given that `data` scatter about `forward(p)`.

    `prior` is a dict, and then so is `p`: each entry is a frozen scipy.stats law, a string such as
    "lognormal(0, 1)", or a number, which fixes the parameter. Or it is a `Gaussian`, and `p` is a vector.
    `noise` is a sd, (m,) sds, an (m, m) covariance, the name of a sd in `prior`, a formula for the sd such as
    "a + b*F", where F is the prediction, or a model from `steinray.noise`. `forward` is not given the parameters that
    the noise names. NaN in `data` marks a missing value. `censored` has a flag for each observation: 0 if it is
    exact, -1 if the truth is at or below it, and 1 if at or above.
    For several outputs, `forward` returns a dict, and `data` (or a DataFrame) and `noise` are dicts with its keys.

    A prior string may name other parameters, and `forward` is not given those either. If it ends in "by subject", the
    parameter has an entry for each label in `groups["subject"]`, in sorted order. `groups` has a label for each
    observation, and promises that no observation depends on the entries of another group.

    `jacobian(p)` is (m, d), with a column for each free parameter in the order of declaration; the noise's
    column may be left out. It may be sparse, or a LinearOperator whose rmatvec is the adjoint.
    Without it, forward differences of at most `step` prior sds are used. With
    `vectorized=True`, every argument and result has a leading particle axis.
    """

    _annotations: Annotations | None = None  # a model that an earlier release pickled has none
    _source: Mapping[str, Any] = MappingProxyType({})
    _designs: Mapping[Any, tuple[str, Design]] = MappingProxyType({})  # by output: a name, in place of the data's own
    _population: Population | None = None

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        prior: Gaussian | Mapping[str, Any],
        noise: Any,
        *,
        groups: Any = None,
        censored: Any = None,
        jacobian: Callable[[Any], Any] | None = None,
        step: float = 1e-3,
        vectorized: bool = False,
    ) -> None:
        require_callable("forward", forward)
        require_callable("jacobian", jacobian, optional=True)
        require_single(forward, vectorized)
        self._forward, self._jacobian = forward, jacobian
        self._step, self._vectorized = difference_step(step, most=1), bool(vectorized)
        self._outputs = Outputs(data)
        self._prior = prior_of(prior, factors := factors_of(groups, self._outputs))
        self._likelihood: Misfit | Readout = Misfit(noise, self._outputs, self._prior, prior, censored)
        self._annotations, self._source = of_prior(prior), source_of(forward, prior=prior, noise=noise)
        if population := population_of(self._prior, factors, self._outputs):
            self._population, self._annotations = population, population.annotated(self._annotations)
            self._source = {**self._source, **population.source}

    def _arguments(self) -> Arguments:
        prior, hidden = self._prior, self._hidden()
        return Arguments(prior.layout, named=prior.named, fixed=prior.fixed, hidden=hidden, order=prior.declared)

    def _hidden(self) -> frozenset[str]:
        """The parameters that `forward` is not given."""
        return self._likelihood.names.union(self._population.hidden if self._population else ())

    def _function(self) -> Any:
        return self._forward

    def _target(self) -> Target:
        return InverseTarget(self)


class InverseTarget(Target):
    """U(z) = ‖z‖²/2 − log likelihood, with curvature I + Jᵀ W J. The prior of z is standard normal."""

    def __init__(self, problem: InverseProblem) -> None:
        self._prior, self._likelihood, self._outputs = problem._prior, problem._likelihood, problem._outputs
        self._step, self.circles = problem._step, problem._prior.circles()
        self._designs, self._population, hidden = problem._designs, problem._population, problem._hidden()
        layout, m, seen, arguments = self._prior.layout, self._outputs.size, self._outputs.seen, problem._arguments()
        owners = np.repeat(layout.names, [part.stop - part.start for part in layout.slices.values()])
        self._columns = np.flatnonzero([name not in hidden for name in owners])  # forward's own
        inputs, kinds, self._reach = self._columns, len(self._columns), None
        if population := self._population:
            inputs, self._reach = population.inputs(hidden), population.reach(hidden)
            kinds = self._reach.shape[1]
        offered = Connected(problem._forward)
        if isinstance(problem._forward, External):
            offered = problem._forward._connect(arguments, self._outputs)
        self._forward = UserFunction(
            offered.forward,
            "forward",
            (m,),
            arguments,
            problem._vectorized,
            prepare=self._outputs.join,
            used=None if seen.all() else seen,
            inputs=self._columns,
        )
        self.model_function, self.fixed = self._forward, self._prior.fixed
        self.functions = tuple(each for each in (problem._forward, problem._jacobian) if each is not None)
        self._jacobian, self.data_labels = None, tuple(self._outputs.labels.values())
        if jacobian := problem._jacobian or offered.jacobian:
            shape = m, len(self._columns)
            self._jacobian = replace(
                self._forward, function=jacobian, name="jacobian", shape=shape, prepare=self._stacked
            )
        self._operator = self._jacobian  # the form in which it is best asked for products
        if self._jacobian and offered.operator and not problem._jacobian:
            self._operator = replace(self._jacobian, function=offered.operator)
        longest = max(part.stop - part.start for part in layout.slices.values())
        long = (longest > _LONG and not layout.entries) or self._prior.implicit_size() > _LONG_IF_IMPLICIT
        with_jacobian = 1 if self._jacobian else 1 + kinds
        self.description = Description(
            layout,
            has_prior=True,
            exact_hessian=False,
            calls_per_point=(1, with_jacobian, with_jacobian),
            vectorized=problem._vectorized,
            given_gradient="jacobian" if problem._jacobian else "the server's derivative" if jacobian else None,
            directions=self._prior.directions,
            rank=self._likelihood.rows + layout.size - len(self._columns),
            outputs=int(seen.sum()) if seen.sum() <= _MOST_KEPT else 0,
            inputs=inputs,
            observations=int(seen.sum()),
            bounded=self._prior.bounded(),
            step=self._step,
            periodic=bool(len(self.circles.columns)),
            annotations=problem._annotations,
            source=dict(problem._source),
            hierarchical=bool(population),
            grouping=population.grouping(hidden, self._likelihood) if population else None,
            has_products=isinstance(self._likelihood, Misfit),
            has_field=long and bool(problem._jacobian or offered.operator),
            noise=np.flatnonzero([name in self._likelihood.names for name in owners]),
        )

    @property
    def parts(self) -> tuple[HierarchicalPrior, Misfit]:
        """The prior and the likelihood of a model with groups, for a method that works on them group by group."""
        assert isinstance(self._prior, HierarchicalPrior)
        assert isinstance(self._likelihood, Misfit)
        return self._prior, self._likelihood

    @cached_property
    def noise_alone(self) -> Misfit:
        """The likelihood, for values that hold only the noise's parameters."""
        assert isinstance(self._likelihood, Misfit)
        return reading_only(self._likelihood, self.description.noise)

    def _stacked(self, jacobian: Any, particles: tuple[int, ...]) -> Any:
        return self._outputs.join_jacobian(jacobian, particles, self._prior.layout.labels, self._columns)

    def to_user(self, x: Array) -> Array:
        return self.circles.onwards(self._prior.to_user(x))

    def from_user(self, values: Array) -> Array:
        return self._prior.from_user(self.circles.back(values))

    def compute(self, x: Array, values: Array, order: Order, scale: Array | None, log: CallLog) -> Computed:
        n, d = x.shape
        energy, kept = np.empty(n), np.empty((n, self.description.width(order)))
        gradient = np.empty((n, d)) if order >= Order.GRADIENT else None
        curvature = self.description.empty_curvature(n, order)
        width = max(self._forward.shape[0], self._likelihood.rows) + (
            2 if self._jacobian else d
        )  # differences hold d moved points
        numbers_per_point = width * d if gradient is not None else self._forward.shape[0] + d
        group = max(1, 2**22 // numbers_per_point)
        for rows in (slice(start, start + group) for start in range(0, n, group)):
            z, theta, owners = x[rows], values[rows], np.arange(n)[rows]
            predicted = self._forward(theta, log, owners)
            energy[rows], kept[rows] = self._energy(z, theta, predicted), predicted[:, : kept.shape[1]]
            for row in np.flatnonzero(~np.isfinite(energy[rows]) & np.isfinite(predicted).all(1)):
                if why := self._likelihood.objection(predicted[row], theta[row]):
                    log.ruled_out(theta[row], why)
            if gradient is None:
                continue
            misfit = self._linearised(z, theta, predicted)
            finite = np.where(np.isfinite(energy[rows, None]), theta, np.nan)
            along = misfit.by_prediction if curvature is None else None
            jacobian = self._jacobian_in_z(z, finite, predicted, scale, log, owners, along)
            gradient[rows] = z + (misfit.by_prediction[:, None, :] @ jacobian)[:, 0] + misfit.by_noise
            if curvature is None:
                continue
            root = misfit.weigh(jacobian) + misfit.direct() if misfit.direct else misfit.weigh(jacobian)
            if order == Order.ROOT:
                noise = np.delete(np.arange(d), self._columns)
                curvature[rows, : root.shape[1]] = root
                curvature[rows, root.shape[1] + np.arange(len(noise)), noise] = misfit.noise_root[:, noise]
            else:
                np.matmul(root.swapaxes(1, 2), root, out=curvature[rows])
                curvature[rows, range(d), range(d)] += 1 + misfit.noise_root**2
        return Computed(energy, gradient, curvature, kept)

    def tangent(self, z: Array, values: Array, log: CallLog) -> tuple[float, Array, Tangent | None]:
        """U and the prediction at one point, and if they are finite, its Jacobian by products."""
        assert isinstance(self._likelihood, Misfit)
        one, owner = (z[None], values[None]), np.zeros(1, int)
        predicted = self._forward(values[None], log, owner)
        if not np.isfinite(energy := float(self._energy(*one, predicted)[0])):
            if np.isfinite(predicted).all() and (why := self._likelihood.objection(predicted[0], values)):
                log.ruled_out(values, why)
            return np.inf, predicted[0], None
        jacobian: Jacobian | Array
        if self._operator:
            result = self._operator.as_returned(values, log)
            if isinstance(result, float) and not np.isfinite(result):
                return energy, predicted[0], None
            result = (implicit_parts(result, 1) or [self._operator.as_array(result, values, log)])[0]
            jacobian = Jacobian(result, self._operator, self._outputs, values, log)
        else:
            jacobian = self._jacobian_in_z(*one, predicted, None, log, owner)[0]

        def forward(others: Array) -> Array:
            return self._forward(self.to_user(others), log, owner.repeat(len(others)))

        def linearised(other: Array) -> Linearisation:
            return self._linearised(*one, other[None])

        parts = self._likelihood, self._prior, linearised, jacobian, forward
        return energy, predicted[0], Tangent(z, values, predicted[0], *parts)

    def _expanded(self, values: Array, along: Array | None, log: CallLog, result: Any, rows: Array) -> Array | None:
        """Sparse matrices or operators as arrays. With `along` (n, m), only the products with those need be right."""
        assert self._jacobian
        if (parts := implicit_parts(result, len(rows))) is None:
            return None
        each = [
            Jacobian(part, self._jacobian, self._outputs, values[i], log) for part, i in zip(parts, rows, strict=True)
        ]
        matrices = [own.matrix() if along is None else own.along(along[i]) for own, i in zip(each, rows, strict=True)]
        return np.array(matrices)[:, :, self._columns]

    def at_user_point(self, values: Array) -> Evaluation:
        log = CallLog()
        whole = self._forward.whole_output(values[self._columns], log)
        log.raise_failure(self.description.layout)
        misfit, log_prior = (
            self._likelihood.energy(whole[None, self._outputs.seen], values[None])[0],
            self._prior.log_density(values),
        )
        log_likelihood = -np.inf if np.isnan(misfit) else -float(misfit)
        if isinstance(self._likelihood, Readout):
            predicted = self._likelihood.predictions(whole, values)
        else:
            predicted = self._outputs.split(whole)
        return Evaluation(log_likelihood + log_prior, log_likelihood, log_prior, predicted)

    def user_log_density(self, x: Array, energy: Array) -> Array:
        return -energy - self._prior.log_jacobian(x, self.to_user(x))

    def _energy(self, z: Array, values: Array, predicted: Array) -> Array:
        return self._likelihood.energy(predicted, values) + (z * z + np.log(2 * np.pi)).sum(1) / 2

    def known_energy(self, x: Array) -> tuple[Array, Array]:
        return (x * x + np.log(2 * np.pi)).sum(1) / 2, x.copy()

    def energy_given(self, x: Array, predicted: Array) -> Array:
        return self._energy(x, self.to_user(x), predicted)

    def _linearised(self, x: Array, values: Array, predicted: Array) -> Linearisation:
        misfit = self._likelihood.derivatives(predicted, values)
        own = np.zeros((len(x), 2, x.shape[1])) if misfit.own is None else self._prior.pull_back(misfit.own, x, values)
        by_values = misfit.direct
        direct = None if by_values is None else lambda: self._prior.pull_back(by_values(), x, values)
        return Linearisation(misfit.by_prediction, misfit.weigh, own[:, 0], own[:, 1], direct)

    def linearised(self, x: Array, predicted: Array) -> Linearisation:
        return self._linearised(x, self.to_user(x), predicted)

    def misfit(self, x: Array, predicted: Array) -> tuple[Array, Array, Array]:
        values = self.to_user(x)
        local = self._linearised(x, values, predicted)
        return self._energy(x, values, predicted), local.by_prediction, x + local.by_noise

    def landmarks(self, x: Array) -> list[Array]:
        return self._likelihood.landmarks(self.to_user(x))

    def fit_warnings(self, x: Array, predicted: Array) -> list[str]:
        return residual_warnings(self._likelihood.scores(predicted[0], self.to_user(x)[0]))

    def series(self, values: Array, predicted: Array, generator: np.random.Generator) -> tuple[Series, ...]:
        found = self._likelihood.observed()
        if len(predicted):
            best = np.nan_to_num(self._likelihood.energy(predicted, values), nan=np.inf).argmin()
            for key, more in self._likelihood.pointwise(predicted, values, int(best), generator).items():
                found[key] |= more
        return tuple(Series(**self._placed(key), **parts) for key, parts in found.items() if len(parts["data"]))

    def _placed(self, key: Any) -> dict[str, Any]:
        name, design = self._designs.get(key, ("" if key is None else str(key), Design()))
        if key not in self._designs and (axis := self._outputs.axis(key)):
            design = Design("" if axis[0] is None else str(axis[0]), axis[1][~np.isnan(self._outputs.data[key])])
        return {"name": name, "design": self._population.panelled(design, key) if self._population else design}

    def _jacobian_in_z(
        self,
        z: Array,
        values: Array,
        predicted: Array,
        scale: Array | None,
        log: CallLog,
        owners: Array,
        along: Array | None = None,
    ) -> Array:
        """The Jacobian (n, m, d) of the prediction with respect to z. Rows of NaN in `values` cost no call."""
        (n, d), m, columns = z.shape, predicted.shape[1], self._columns
        jacobian = np.zeros((n, m, d))
        if self._jacobian:
            given = replace(self._jacobian, expand=partial(self._expanded, values, along, log))
            jacobian[:, :, columns] = given(values, log, owners)
            return self._prior.pull_back(jacobian, z, values)
        # The long default step survives adaptive solvers and rounded output. It shortens only where the
        # posterior is so much narrower than the prior that the step would leave it far behind.
        steps = np.full(d, self._step) if scale is None else np.minimum(self._step, np.maximum(30 * scale, 1e-9))
        if self._reach is not None:
            return self._jacobian_by_kind(z, values, predicted, steps, log, owners)
        moved = np.repeat(z[:, None, :], len(columns), 1)
        moved[:, np.arange(len(columns)), columns] += steps[columns]
        moved[np.isnan(values).any(1)] = np.nan
        ahead = self._forward(self.to_user(moved.reshape(-1, d)), log, owners.repeat(len(columns)))
        ahead = ahead.reshape(n, len(columns), m)
        jacobian[:, :, columns] = (ahead - predicted[:, None, :]).swapaxes(1, 2) / steps[columns]
        return jacobian

    def _jacobian_by_kind(
        self, z: Array, values: Array, predicted: Array, steps: Array, log: CallLog, owners: Array
    ) -> Array:
        """As `_jacobian_in_z`, with one call for each kind of parameter, and none for those that only priors name."""
        assert self._reach is not None
        (n, d), (m, kinds), prior = z.shape, self._reach.shape, self.parts[0]
        ahead, moved = prior.moved_alone(z + steps, values), np.repeat(values[:, None, :], kinds, 1)
        moved[:, np.arange(kinds), self._reach] = ahead[:, self._reach]
        found = self._forward(moved.reshape(-1, d), log, owners.repeat(kinds)).reshape(n, kinds, m).swapaxes(1, 2)
        jacobian, lengths = np.zeros((n, m, d)), (ahead - values)[:, self._reach]
        slopes = (found - predicted[:, :, None]) / np.where(lengths == 0, np.inf, lengths)
        jacobian[:, np.arange(m)[:, None], self._reach] = slopes
        return prior.pull_back(jacobian, z, values)
