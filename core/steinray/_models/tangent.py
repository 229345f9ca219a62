"""An inverse problem to first order about one point, known by products alone, so that nothing is d × d."""

from collections.abc import Callable
from dataclasses import dataclass

from steinray._models.base import Linearisation
from steinray._models.jacobians import Jacobian
from steinray._models.likelihood.misfit import Misfit
from steinray._models.likelihood.products import weigh_back
from steinray._models.priors.joint import Prior
from steinray._types import Array

_STEP = 1e-5  # in prior sds, of the difference that carries a direction from z to θ. For a field, any step is exact


@dataclass(frozen=True)
class Tangent:
    """J is the Jacobian of the prediction (m,) by z (d,). WᵀW is the likelihood's curvature in the prediction.

    So the Gauss-Newton curvature of U is I + (WJ)ᵀ(WJ), and the noise's own diagonal. Vectors are rows.
    """

    z: Array
    values: Array
    predicted: Array
    likelihood: Misfit
    prior: Prior
    linearised: Callable[[Array], Linearisation]  # the likelihood, had the prediction been another (m,)
    jacobian: Jacobian | Array  # by θ; or by z, as a matrix from finite differences
    forward: Callable[[Array], Array]  # the predictions at other rows of z, for a model call each

    @property
    def solves(self) -> int:
        """The model calls that one product counts as."""
        return self.jacobian.solves if isinstance(self.jacobian, Jacobian) else 0

    def given_times(self, v: Array) -> Array | None:
        """J v, as (k, m). None if the user's operator has only its adjoint."""
        if not isinstance(self.jacobian, Jacobian):
            return v @ self.jacobian.T
        steps = _STEP / abs(v).max(1, keepdims=True, initial=_STEP)
        return self.jacobian.times((self.prior.to_user(self.z + steps * v) - self.values) / steps)

    def times(self, v: Array, step: float) -> Array:
        """J v, if need be by a forward difference of `step` prior sds."""
        if (product := self.given_times(v)) is not None:
            return product
        steps = step / abs(v).max(1, keepdims=True, initial=step)
        return (self.forward(self.z + steps * v) - self.predicted) / steps

    def transposed(self, w: Array) -> Array:
        """Jᵀ w, as (k, d)."""
        if not isinstance(self.jacobian, Jacobian):
            return w @ self.jacobian
        return self.prior.pull_back(self.jacobian.transposed(w)[None], self.z[None], self.values[None])[0]

    def weigh_back(self, rows: Array) -> Array:
        """Wᵀ r for each row r of (k, m)."""
        return weigh_back(self.likelihood, self.predicted[None], self.values[None], rows.T[None])[0].T

    def gradient(self) -> Array:
        """Of U, for one adjoint product."""
        local = self.linearised(self.predicted)
        return self.z + self.transposed(local.by_prediction)[0] + local.by_noise[0]
