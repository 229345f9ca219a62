"""The local search of a simulator: Gauss-Newton in a trust region, at one round a step.

While the outputs are about linear, Broyden's update carries the Jacobian along, and a step costs one call. Otherwise
each trial brings its own forward differences. The change between two Jacobians then shows how the outputs curve, so the
next step bends to follow the valley (a tensor model, as in Schnabel and Frank, 1984).
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._method.numerics.linalg import TINY
from steinray._method.start.coverage import ONE_MODE
from steinray._method.start.thrifty.descent import LONGEST_STEP, Status, within_prior
from steinray._method.start.thrifty.noise import with_best_noise
from steinray._models.base import Points, Target
from steinray._records import record
from steinray._types import Array

_CONVERGED = 0.3  # a Newton decrement. The optimum is about half a sd away, and one more step needs no call to place
_FINEST_RADIUS = 1e-10  # prior sds. Steps this short still fail, so U is not smooth there
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6  # of the fall in U that the model predicted: the usual bars of a trust region
_DIFFERENCE_SDS = 30  # the longest finite difference, in conditional sds. A longer one leaves the posterior far behind
# A start that explores counts the prior for this much, until it is near an optimum. Far from the data the best noise is
# so large that the prior would outweigh them, and pull every start to the mode that is nearest to its own centre.
_WEAK_PRIOR = 0.05
_MOST_BEND = 0.75  # of a step's own length. Past that, the second-order model does not hold
_LENGTHS = np.geomspace(0.05, 1, 12)  # of a bent step, as shares of the straight one
_CORRECTIONS = 2  # of a bend: the second allows for the change that the first makes
_SURE_GAIN = 0.9  # at which the next step is unlikely to need a Jacobian of its own
_FAINT = 1e-4  # of the largest singular value. The sign of a smaller one may be a solver's noise
_ALIKE = 0.8  # a cosine. The ranges of unrelated Jacobians, in many outputs, are nearly at right angles
_LINEAR = 0.5  # how far a start's outputs may miss a better one's linear model, as a share of their change
_SETTLED = 3  # a Newton decrement. The optimum is within two sds
_FREE_OFFSET = 0.2  # prior sds. Under a prior that spans eight decades, that changes a rate fourfold


@record("gauss_newton_start")
class GaussNewtonStart:
    """The model of the outputs a step v away is y + J v + (along · v) (curving v)."""

    point: Points  # one, with its whole prediction
    asked: Array  # the points that it needs next: a trial, differences about its latest point, or both
    jacobian: Array | None = None  # (m, k)
    fresh: bool = False  # it was measured at this point
    along: Array | None = None  # (k,)
    curving: Array | None = None  # (m, k)
    expected: float | None = None  # U at the trial, by that model. None if there is no trial
    prior_weight: float = 1.0  # in what it minimises
    radius: float = LONGEST_STEP
    curvature: Array | None = None  # (d, d), and the next two are of the latest Jacobian
    newton_step: Array | None = None
    decrement: float = np.inf
    fall: float = np.inf  # of U, as far as the linear model can see
    trail: tuple[float, ...] = ()  # U after each of its rounds
    status: Status = "active"
    leader: int = -1  # the start that it has merged with

    rounds_per_step: ClassVar[int] = 1

    @classmethod
    def at(cls, target: Target, point: Points, *, explores: bool) -> "GaussNewtonStart":
        return cls(point, point.x, prior_weight=_WEAK_PRIOR if explores else 1)._measuring(target)

    def ended(self, status: Status, leader: int = -1) -> "GaussNewtonStart":
        """Of the many starts that reach no optimum of their own, nothing large is kept."""
        ended = replace(self, status=status, leader=leader, along=None, curving=None)
        return ended if status == "stalled" else replace(ended, jacobian=None, fresh=False)

    def _objective(self, target: Target, points: Points) -> Array:
        return points.energy - (1 - self.prior_weight) * (points.x[:, target.description.model_inputs] ** 2).sum(1) / 2

    def _differences(self, target: Target, x: Array) -> Array:
        description = target.description
        lengths = np.full(description.dimension, description.step)
        if self.curvature is not None:
            lengths = np.minimum(lengths, _DIFFERENCE_SDS * np.diag(self.curvature) ** -0.5)
        return x + np.diag(lengths)[description.model_inputs]

    def _measuring(self, target: Target) -> "GaussNewtonStart":
        return replace(self, expected=None, asked=self._differences(target, self.point.x))

    def told(self, target: Target, answers: Points, *, leads: bool, hurries: bool) -> "GaussNewtonStart":
        """Takes the answers at `asked`, and asks again or stops. If it `hurries`, it spends calls to save rounds."""
        if self.expected is None:
            start = replace(self, jacobian=_jacobian(target, self.point, answers), fresh=True)
            return start._stepping(target, leads, careful=hurries or self.jacobian is not None)
        trial, others = answers.take(np.arange(1)), answers.take(np.arange(1, len(answers)))
        here, there = (self._objective(target, each)[0] for each in (self.point, trial))
        gain, jacobian = (here - there) / max(here - self.expected, TINY), None
        if len(others):
            jacobian = _jacobian(target, trial, others)
        if not gain > 0:
            return (
                self._staying(target, trial, jacobian)._stepping(target, leads)
                if self.fresh
                else self._measuring(target)
            )
        start = self._moving(target, trial, jacobian, grows=gain > _GOOD_GAIN)
        if not start.fresh and gain < _POOR_GAIN:
            return start._measuring(target)
        return start._stepping(target, leads, careful=hurries or gain < (_SURE_GAIN if start.fresh else _GOOD_GAIN))

    def _staying(self, target: Target, trial: Points, there: Array | None) -> "GaussNewtonStart":
        """`there` is the Jacobian at the trial, if it was measured. Bending alone may mend a first failure."""
        length = float(np.linalg.norm((trial.x - self.point.x)[0, target.description.model_inputs]))
        radius = length / (2 if self.curving is None and np.isfinite(trial.energy[0]) else 4)
        return replace(self, radius=radius)._curving_to(target, trial, there)

    def _moving(self, target: Target, trial: Points, there: Array | None, *, grows: bool) -> "GaussNewtonStart":
        assert self.jacobian is not None
        step = (trial.x - self.point.x)[0, target.description.model_inputs]
        radius = min(LONGEST_STEP, max(self.radius, 2 * grows * float(np.linalg.norm(step))))
        moved = replace(self, point=trial, jacobian=there, fresh=there is not None, radius=radius)
        if there is not None:
            return moved._curving_to(target, self.point, self.jacobian if self.fresh else None)
        miss = (trial.predicted - self.point.predicted)[0] - self.jacobian @ step
        return replace(moved, jacobian=self.jacobian + np.outer(miss, step) / (step @ step), along=None, curving=None)

    def _curving_to(self, target: Target, other: Points, there: Array | None) -> "GaussNewtonStart":
        """With a model that also gives the outputs at `other`, and across the way there, their Jacobian."""
        assert self.jacobian is not None
        step = (other.x - self.point.x)[0, target.description.model_inputs]
        along, miss = step / (step @ step), (other.predicted - self.point.predicted)[0] - self.jacobian @ step
        if not np.isfinite(miss).all():
            return self
        change = np.zeros_like(self.jacobian) if there is None else there - self.jacobian
        return replace(self, along=along, curving=change + np.outer(miss - change @ step, along))

    def _quadratic(self, target: Target) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton curvature, in all d coordinates."""
        assert self.jacobian is not None
        x, inputs = self.point.x[0], target.description.model_inputs
        local = target.linearised(self.point.x, self.point.predicted)
        root = local.weigh(self.jacobian[None])[0]
        gradient, curvature = x + local.by_noise[0], np.diag(1 + local.noise_root[0] ** 2)
        gradient[inputs] *= self.prior_weight
        gradient[inputs] += local.by_prediction[0] @ self.jacobian
        curvature[np.ix_(inputs, inputs)] += root.T @ root
        if local.direct:
            direct = local.direct()[0]
            curvature[inputs] += root.T @ direct
            curvature[:, inputs] += direct.T @ root
            curvature += direct.T @ direct
        return gradient, curvature

    def _stepping(self, target: Target, leads: bool, *, careful: bool = True) -> "GaussNewtonStart":
        """Asks for the next trial, and if `careful`, for differences about it."""
        gradient, curvature = self._quadratic(target)
        if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()) or self.radius < _FINEST_RADIUS:
            return replace(self, status="stalled") if self.fresh else self._measuring(target)
        newton = -_solved(curvature, gradient, 0)
        start = replace(self, curvature=curvature, newton_step=newton, decrement=float(-gradient @ newton))
        start = replace(start, fall=start._fall(target, newton))
        if self.prior_weight < 1 and start.decrement < 1:
            return replace(start, prior_weight=1.0)._stepping(target, leads, careful=careful)
        if start.decrement < _CONVERGED:
            return replace(start, status="converged") if self.fresh else start._measuring(target)
        step = -_solved(curvature, gradient, _damping(curvature, gradient, self.radius))
        x, expected = start._best_trial(target, step, leads)
        if abs(x - self.point.x).max() < _FINEST_RADIUS:
            held_at_edge = not leads and abs(x[0, target.description.model_inputs]).max() >= PLAUSIBLE_PRIOR_SDS
            return replace(start, status="abandoned" if held_at_edge else "stalled")
        return replace(start, expected=expected, asked=np.r_[x, start._differences(target, x)] if careful else x)

    def _fall(self, target: Target, newton: Array) -> float:
        """The decrement alone is too small where the noise can shrink, or where the prior has yet to count."""
        assert self.jacobian is not None
        predicted = self.point.predicted + self.jacobian @ newton[target.description.model_inputs]
        fall = self.point.energy - self._modelled(target, self.point.x, predicted).energy
        unweighed = self.point.energy - self._objective(target, self.point)
        return max(self.decrement, float(fall[0] + unweighed[0]) / 2)

    def _modelled(self, target: Target, x: Array, predicted: Array) -> Points:
        """The points x with their best noise, had the simulator given `predicted` there."""
        energy = np.nan_to_num(target.energy_given(x, predicted), nan=np.inf)
        points = replace(self.point.take(np.zeros(len(x), int)), x=x, energy=energy, predicted=predicted)
        return with_best_noise(target, points)

    def _best_trial(self, target: Target, step: Array, leads: bool) -> tuple[Array, float]:
        """The point on the bent path that the model expects the most of, and its U there, with its best noise."""
        assert self.jacobian is not None
        inputs = target.description.model_inputs
        steps = step[None, inputs] if self.curving is None else self._bent(target, step[inputs])
        steps, x = within_prior(self.point.x[0, inputs], steps, leads=leads), self.point.x.repeat(len(steps), 0)
        x[:, inputs] += steps
        predicted = self.point.predicted + steps @ self.jacobian.T + self._second_order(steps)
        energy = self._objective(target, self._modelled(target, x, predicted))
        return x[None, energy.argmin()], float(energy.min())

    def _second_order(self, steps: Array) -> Array | float:
        return 0 if self.curving is None else (steps @ self.along)[:, None] * (steps @ self.curving.T)

    def _bent(self, target: Target, step: Array) -> Array:
        """Shares of the step, each with the Gauss-Newton correction for the second-order change that it makes."""
        assert self.jacobian is not None
        assert self.curvature is not None
        inputs, local = target.description.model_inputs, target.linearised(self.point.x, self.point.predicted)
        root, curvature = local.weigh(self.jacobian[None])[0], self.curvature[np.ix_(inputs, inputs)]

        def pull(steps: Array) -> Array:
            return root.T @ local.weigh(np.transpose(self._second_order(steps))[None])[0]

        straight = steps = _LENGTHS[:, None] * step
        damping = _damping(curvature, pull(step[None])[:, 0], float(np.linalg.norm(step)))
        for _ in range(_CORRECTIONS):
            steps = straight - _solved(curvature, pull(steps), damping).T
        held = np.linalg.norm(steps - straight, axis=1) <= _MOST_BEND * np.linalg.norm(straight, axis=1)
        return np.r_[straight, steps[held]]

    def _orientation(self, target: Target, other: "GaussNewtonStart") -> tuple[float, float]:
        """Of the other's Jacobian against this one: the sign of its determinant, and the cosine of their ranges."""
        assert self.jacobian is not None
        assert other.jacobian is not None
        weigh = target.linearised(self.point.x, self.point.predicted).weigh
        own, theirs = (np.nan_to_num(weigh(each.jacobian[None])[0]) for each in (self, other))  # type: ignore[index]
        left, sizes, right = np.linalg.svd(own, full_matrices=False)
        seen = sizes > _FAINT * sizes[0]
        left, theirs = left[:, seen], theirs @ right[seen].T
        cosines = np.linalg.svd(left.T @ np.linalg.qr(theirs)[0], compute_uv=False)
        return float(np.linalg.slogdet(left.T @ theirs)[0]), float(cosines.min(initial=1))

    def mirrors(self, target: Target, other: "GaussNewtonStart") -> bool:
        """Whether the other covers like outputs the other way round. Then the best fit may have a twin on its side."""
        if not (self.fresh and other.fresh):
            return False
        sign, cosine = self._orientation(target, other)
        return sign < 0 and cosine > _ALIKE

    def shares_basin(self, target: Target, better: "GaussNewtonStart") -> bool:
        """Whether this start's outputs are about what the better one's linear model says, with no fold between them.

        That model says nothing of a direction that the data leave free, along which this start may have switched on a
        mechanism. It must then go on until it has settled, and shares the basin if the two lie on one ridge.
        """
        if self.jacobian is None or better.jacobian is None or not better.fresh:
            return False
        if self.prior_weight < better.prior_weight and better.decrement > 1:  # the prior may yet pull that one away
            return False
        offset = (self.point.x - better.point.x)[0, target.description.model_inputs]
        change = better.jacobian @ offset
        both = np.column_stack([change, (self.point.predicted - better.point.predicted)[0]])
        weigh = target.linearised(better.point.x, better.point.predicted).weigh
        change, gap = weigh(both[None])[0].T
        linear = np.linalg.norm(gap - change) < _LINEAR * np.linalg.norm(change)
        alike = bool(self._settled and self.fresh and gap @ gap < ONE_MODE)
        if not (linear or alike):
            return False
        root = weigh(better.jacobian[None])[0]
        # Until the better one has settled, its noise covers the misfit, and so every direction looks free.
        if linear and not (better._settled and _free_length(root, offset) > _FREE_OFFSET):
            return better._orientation(target, self)[0] > 0
        return alike and _on_one_ridge(root, weigh(self.jacobian[None])[0], offset, gap)

    @property
    def _settled(self) -> bool:
        return self.status != "active" or (self.prior_weight == 1 and self.decrement < _SETTLED)


def _free_length(root: Array, offset: Array) -> float:
    """Of the `offset`, in the directions in which the prior says more than the data do."""
    _, sizes, right = np.linalg.svd(np.nan_to_num(root), full_matrices=False)
    return float(np.linalg.norm(offset - (right @ offset * (sizes > 1)) @ right))


def _on_one_ridge(first: Array, second: Array, offset: Array, gap: Array) -> bool:
    """Of two points that fit alike, from their Jacobians and the `gap` in their outputs, all in the noise's units.

    Where the data leave some directions free, starts end all along a curved ridge. Between two of them the outputs
    follow a parabola. Between two aliases they do not. Between two twins they do, but some slope is reversed.
    """
    if not np.linalg.norm(gap - (first + second) @ offset / 2) < _LINEAR * np.linalg.norm(first @ offset):
        return False
    left, sizes, right = np.linalg.svd(first, full_matrices=False)
    informed = sizes > 1
    ratios = left[:, informed].T @ second @ right[informed].T / sizes[informed]
    return bool((np.linalg.eigvals(ratios).real > 0).all())


def _jacobian(target: Target, point: Points, differences: Points) -> Array:
    """Beside a wall, an input is taken to have no effect."""
    lengths = np.diag((differences.x - point.x)[:, target.description.model_inputs])
    return np.nan_to_num((differences.predicted - point.predicted).T / lengths, posinf=0, neginf=0)


def _solved(curvature: Array, right: Array, damping: float) -> Array:
    """(A + λI)⁻¹ `right`. The prior alone makes each eigenvalue 1, and only rounding can give less."""
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / (np.maximum(values, 1) + damping)) @ (vectors.T @ right)


_DAMPINGS = 256  # that are tried, evenly in their logarithm. A step then fills its radius to a few per cent


def _damping(curvature: Array, gradient: Array, radius: float) -> float:
    """The least λ that keeps −(A + λI)⁻¹ g within `radius`."""
    values, vectors = np.linalg.eigh(curvature)
    dampings = np.expm1(np.linspace(0, np.log1p(np.linalg.norm(gradient) / radius), _DAMPINGS))
    lengths = np.linalg.norm(vectors.T @ gradient / (np.maximum(values, 1) + dampings[:, None]), axis=1)
    return float(dampings[min(_DAMPINGS - 1, (lengths > radius).sum())])
