"""Any log density, with or without its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from steinray._models import finite_differences
from steinray._models.base import Computed, Description, Evaluation, Model, Order, Target
from steinray._models.calls import CallLog, difference_step, require_callable
from steinray._models.constraints import Parameters, Transform
from steinray._models.external.base import External, require_single
from steinray._models.functions import Arguments, UserFunction
from steinray._types import Array


class LogDensity(Model):
    """A posterior given by `logp(p)`, up to a constant.

    `parameters` is a dict of supports, and then `p` is a dict; or a dimension d, and then `p` is a vector.
    `grad(p)` (d,) and `hessian(p)` (d, d) are those of `logp`, on the user's scale, flat, in the order of
    declaration. Central differences stand in for one that is None. With `vectorized=True`, every argument and
    result has a leading particle axis. `step` fixes the length of the differences, on the unconstrained scale. By
    default each finds its own.
    """

    _step: float | None = None  # a model that 0.1.0 pickled has none of its own

    def __init__(
        self,
        logp: Callable[[Any], Any],
        parameters: Parameters,
        *,
        grad: Callable[[Any], Any] | None = None,
        hessian: Callable[[Any], Any] | None = None,
        step: float | None = None,
        vectorized: bool = False,
    ) -> None:
        require_callable("logp", logp)
        require_callable("grad", grad, optional=True)
        require_callable("hessian", hessian, optional=True)
        require_single(logp, vectorized)
        self._functions, self._step = (logp, grad, hessian), None if step is None else difference_step(step)
        self._transform, self._vectorized = Transform(parameters), bool(vectorized)

    def _function(self) -> Any:
        return self._functions[0]

    def _target(self) -> Target:
        transform, (logp, grad, hessian) = self._transform, self._functions
        arguments = Arguments(transform.layout, named=transform.named)
        if isinstance(logp, External):
            offered = logp._connect(arguments, None)
            logp, grad = offered.forward, grad or offered.jacobian
        target = DensityTarget(
            transform, arguments, logp, grad, hessian, vectorized=self._vectorized, hand_written=True, step=self._step
        )
        target.functions = tuple(each for each in self._functions if each is not None)
        return target


class DensityTarget(Target):
    """U(x) = −logp(T(x)) − log |T′(x)|."""

    def __init__(
        self,
        transform: Transform,
        arguments: Arguments,
        logp: Callable[[Any], Any],
        grad: Callable[[Any], Any] | None,
        hessian: Callable[[Any], Any] | None,
        *,
        vectorized: bool,
        hand_written: bool,
        step: float | None = None,
        name: str = "logp",
    ) -> None:
        d = transform.layout.size
        self._transform, self.circles = transform, transform.circles
        self._logp = UserFunction(logp, name, (), arguments, vectorized)
        self.model_function, self.functions = (
            self._logp,
            tuple(each for each in (logp, grad, hessian) if each is not None),
        )
        self._grad = replace(self._logp, function=grad, name="grad", shape=(d,)) if grad else None
        self._hessian = replace(self._logp, function=hessian, name="hessian", shape=(d, d)) if hessian else None
        with_gradient = 1 if grad else 1 + 2 * d
        self.description = Description(
            transform.layout,
            has_prior=False,
            exact_hessian=True,
            calls_per_point=(1, with_gradient, with_gradient if grad or hessian else 1 + d + d * d),
            vectorized=vectorized,
            given_gradient="grad" if grad and hand_written else None,
            given_hessian=hessian is not None and hand_written,
            bounded=transform.bounded,
            step=step,
            periodic=bool(len(self.circles.columns)),
        )

    def to_user(self, x: Array) -> Array:
        return self.circles.onwards(self._transform.to_user(x))

    def from_user(self, values: Array) -> Array:
        return self._transform.from_user(self.circles.back(values))

    def compute(self, x: Array, values: Array, order: Order, scale: Array | None, log: CallLog) -> Computed:
        n, d = x.shape
        energy = self._energy(x, log, np.arange(n))
        if order <= Order.VALUE:
            return Computed(energy)
        gradient = np.zeros((n, d))
        curvature = np.zeros((n, d, d)) if order == Order.CURVATURE else None
        live = np.flatnonzero(np.isfinite(energy))
        # In groups, since differences multiply the points by d.
        for rows in np.array_split(live, 1 + len(live) * d * d // 2**22) if len(live) else ():
            gradient[rows], hessian = self._derivatives(x[rows], energy[rows], curvature is not None, scale, log, rows)
            if curvature is not None:
                curvature[rows] = hessian
        return Computed(energy, gradient, curvature)

    def known_energy(self, x: Array) -> tuple[Array, Array]:
        return -self._transform.log_jacobian(x), -self._transform.log_jacobian_gradient(x)

    def user_log_density(self, x: Array, energy: Array) -> Array:
        return -energy - self._transform.log_jacobian(x)

    def at_user_point(self, values: Array) -> Evaluation:
        if np.isnan(self.from_user(values[None])).any():
            return Evaluation(-np.inf)
        log_density = self._logp.whole_output(values, log := CallLog())
        log.raise_failure(self.description.layout)
        return Evaluation(float(log_density))

    def _energy(self, x: Array, log: CallLog, owners: Array) -> Array:
        return -self._logp(self.to_user(x), log, owners) - self._transform.log_jacobian(x)

    def _gradient(self, x: Array, log: CallLog, owners: Array) -> Array:
        assert self._grad
        derivatives = self._transform.derivatives(x)
        return -self._grad(self.to_user(x), log, owners) * derivatives.first - derivatives.log_first

    def _derivatives(
        self, x: Array, energy: Array, second: bool, scale: Array | None, log: CallLog, owners: Array
    ) -> tuple[Array, Array | None]:
        if self._grad:
            gradient, hessian = self._gradient(x, log, owners), None
        else:
            gradient, hessian = finite_differences.from_values(
                lambda at, rows: self._energy(at, log, owners[rows]),
                x,
                energy,
                scale,
                self.description.step,
                hessian=second and not self._hessian,
            )
        if not second or hessian is not None:
            return gradient, hessian
        if not self._hessian:
            return gradient, finite_differences.from_gradients(
                lambda at, rows: self._gradient(at, log, owners[rows]),
                x,
                energy,
                gradient,
                scale,
                self.description.step,
            )
        derivatives, given = self._transform.derivatives(x), self._hessian(self.to_user(x), log, owners)
        hessian = given + given.swapaxes(1, 2)
        hessian *= -derivatives.first[:, :, None] / 2
        hessian *= derivatives.first[:, None, :]
        diagonal = np.arange(x.shape[1])
        hessian[:, diagonal, diagonal] += (
            derivatives.log_first * (gradient + derivatives.log_first) - derivatives.log_second
        )
        return gradient, hessian
