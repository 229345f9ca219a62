"""A simulator, data and a prior: Gauss-Newton curvature from first derivatives alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from steinray._errors import InputError
from steinray._models.base import Description, Model, Order, Target
from steinray._models.calls import Arguments, CallLog, UserFunction, numbers, require_callable
from steinray._models.likelihood import build_likelihood
from steinray._models.priors import Gaussian, build_prior
from steinray._types import Array


class InverseProblem(Model):
    """The posterior of a simulator's parameters, given `data` = `forward(p)` + normal noise.

    `prior` is a dict, and then so is `p`: each entry is a frozen scipy.stats law, a string such as
    "lognormal(0, 1)", or a number, which fixes the parameter. Or it is a `Gaussian`, and `p` is a vector.
    `noise` is a sd, (m,) sds, an (m, m) covariance, or the name of a sd in `prior`, which `forward` is not given.
    NaN in `data` marks a missing value.

    `jacobian(p)` is (m, d), with a column for each free parameter in the order of declaration; the noise's
    column may be left out. Without it, forward differences of at most `step` prior sds are used. With
    `vectorized=True`, every argument and result has a leading particle axis.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        prior: Gaussian | Mapping[str, Any],
        noise: Any,
        *,
        jacobian: Callable[[Any], Any] | None = None,
        step: float = 1e-3,
        vectorized: bool = False,
    ) -> None:
        require_callable("forward", forward)
        require_callable("jacobian", jacobian, optional=True)
        if not isinstance(step, int | float | np.floating) or not 0 < step <= 1:
            raise InputError(f"step must be above 0 and at most 1, not {step!r}.")
        self._forward, self._jacobian = forward, jacobian
        self._data = _checked_data(data)
        self._prior = dict(prior) if isinstance(prior, Mapping) else prior
        self._noise = noise if isinstance(noise, str) else numbers("noise", noise)
        self._step, self._vectorized = float(step), bool(vectorized)
        self._target()  # so that a mistake shows where the model is written

    def _target(self) -> Target:
        return _InverseTarget(self)


def _checked_data(given: Any) -> Array:
    data = np.atleast_1d(numbers("data", given))
    if data.size not in data.shape:
        raise InputError(f"data must be a vector, but its shape is {data.shape}. Flatten it, and forward's result.")
    if np.isinf(data).any():
        raise InputError(f"data[{np.isinf(data).argmax()}] is infinite. Mark a missing value with NaN.")
    if np.isnan(data).all():
        raise InputError("data holds no observation.")
    return data.ravel()


class _InverseTarget(Target):
    """U(z) = ‖z‖²/2 − log likelihood, with curvature I + Jᵀ W J. The prior of z is standard normal."""

    def __init__(self, problem: InverseProblem) -> None:
        self._prior = build_prior(problem._prior)
        self._likelihood = build_likelihood(problem._noise, problem._data, self._prior)
        self._step = problem._step
        layout, m = self._prior.layout, len(problem._data)
        d, hidden = layout.size, self._likelihood.names
        owners = np.repeat(layout.names, [part.stop - part.start for part in layout.slices.values()])
        self._columns = np.flatnonzero([name not in hidden for name in owners])  # those that forward depends on
        arguments = Arguments(layout, named=self._prior.named, fixed=self._prior.fixed, hidden=hidden)
        seen = ~np.isnan(problem._data)
        self._forward = UserFunction(
            problem._forward,
            "forward",
            (m,),
            arguments,
            problem._vectorized,
            counted=True,
            used=None if seen.all() else seen,
        )
        self._jacobian = None
        if problem._jacobian:
            self._jacobian = replace(
                self._forward,
                function=problem._jacobian,
                name="jacobian",
                shape=(m, len(self._columns)),
                counted=False,
                prepare=self._without_noise if len(self._columns) < d else None,
            )
        with_slopes = 1 if self._jacobian else 1 + len(self._columns)
        self.description = Description(
            layout,
            has_prior=True,
            exact_hessian=False,
            calls_per_point=(1, with_slopes, with_slopes),
            vectorized=problem._vectorized,
            given_gradient="jacobian" if self._jacobian else None,
            directions=self._prior.directions,
            rank=int(seen.sum()) + d - len(self._columns),
        )

    def _without_noise(self, jacobian: Any) -> Any:
        array = np.asarray(jacobian)
        whole = array.ndim == 2 + self.description.vectorized and array.shape[-1] == self.description.dimension
        return array[..., self._columns] if whole else array

    def to_user(self, x: Array) -> Array:
        return self._prior.to_user(x)

    def from_user(self, values: Array) -> Array:
        return self._prior.from_user(values)

    def compute(
        self, x: Array, values: Array, order: Order, scale: Array | None, log: CallLog
    ) -> tuple[Array, Array | None, Array | None]:
        n, d = x.shape
        energy = np.empty(n)
        gradient = np.empty((n, d)) if order >= Order.GRADIENT else None
        curvature = self.description.empty_curvature(n, order)
        numbers_per_point = (self._forward.shape[0] + d) * (d if gradient is not None else 1)
        group = max(1, 2**22 // numbers_per_point)
        for rows in (slice(start, start + group) for start in range(0, n, group)):
            z, theta = x[rows], values[rows]
            predicted = self._forward(theta, log)
            misfit = self._likelihood.misfit(predicted, theta)
            energy[rows] = misfit.energy + (z * z + np.log(2 * np.pi)).sum(1) / 2
            if gradient is None:
                continue
            jacobian = self._slopes(z, np.where(np.isfinite(energy[rows, None]), theta, np.nan), predicted, scale, log)
            own = np.zeros((len(z), 2, d)) if misfit.own is None else self._prior.pull_back(misfit.own, z, theta)
            gradient[rows] = z + (misfit.slope[:, None, :] @ jacobian)[:, 0] + own[:, 0]
            if curvature is not None and order == Order.ROOT:
                noise = np.delete(np.arange(d), self._columns)
                curvature[rows, : predicted.shape[1]] = misfit.weigh(jacobian)
                curvature[rows, predicted.shape[1] + np.arange(len(noise)), noise] = own[:, 1, noise]
            elif curvature is not None:
                root = misfit.weigh(jacobian)
                np.matmul(root.swapaxes(1, 2), root, out=curvature[rows])
                curvature[rows, range(d), range(d)] += 1 + own[:, 1] ** 2
        return energy, gradient, curvature

    def _slopes(self, z: Array, values: Array, predicted: Array, scale: Array | None, log: CallLog) -> Array:
        """The Jacobian (n, m, d) of the prediction with respect to z. Rows of NaN in `values` cost no call."""
        (n, d), m, columns = z.shape, predicted.shape[1], self._columns
        jacobian = np.zeros((n, m, d))
        if self._jacobian:
            jacobian[:, :, columns] = self._jacobian(values, log)
            return self._prior.pull_back(jacobian, z, values)
        # The long default step survives adaptive solvers and rounded output. It shortens only where the
        # posterior is so much narrower than the prior that the step would leave it far behind.
        steps = np.full(d, self._step) if scale is None else np.minimum(self._step, np.maximum(30 * scale, 1e-9))
        moved = z[:, None, :] + (np.eye(d) * steps)[columns]
        moved[np.isnan(values).any(1)] = np.nan
        ahead = self._forward(self.to_user(moved.reshape(-1, d)), log).reshape(n, len(columns), m)
        jacobian[:, :, columns] = (ahead - predicted[:, None, :]).swapaxes(1, 2) / steps[columns]
        return jacobian
