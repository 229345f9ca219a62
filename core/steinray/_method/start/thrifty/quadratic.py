"""The local search of a bare density: Newton's method on a quadratic model, which is kept up from few values.

Everything is measured along the axes of the current model, in steps of half a sd. They are long enough to stand clear
of a solver's noise, and the points serve the emulator later. A step costs 2d values for the gradient and the diagonal,
and a few along the line. The rest of the curvature follows by the BFGS update, and is measured again only when a step
fails, or when steps that went worse than predicted have cost as many calls as that does.
"""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from steinray._method.numerics.linalg import TINY, spectral
from steinray._method.start.coverage import MATTERS
from steinray._method.start.thrifty import noise_scale
from steinray._method.start.thrifty.descent import Status, way_between, within_prior
from steinray._method.start.thrifty.noise_scale import NoiseScale
from steinray._models.base import Description, Points, Target
from steinray._records import record
from steinray._types import Array

_STEP = 0.5  # sds
_ROUNDING = 1e-5  # of U: a second difference must be this large to survive float32, or six printed digits
_CONVERGED = 0.5  # a Newton decrement. The optimum is under a sd away, which the emulator's own design covers
_AFAR = 3  # a decrement, for each coordinate. Within it, a quadratic model is as good as any
_FIRST_SD = 0.1  # of the prior's sd, or with no prior, of the point's own size
# A curvature this far from the expected one shows that the step was too long to be local, or too short to measure.
_TOO_LONG, _TOO_SHORT = 100, 1e-3
_MOST_RESCALINGS = 12  # by 30 each, which spans any units that float64 can
_RESCALING = 30
_MOST_GROWTH = 100  # of a variance in one step, where the curvature is about zero
_LINE = np.array([0.3, 1, 2.5])  # multiples of the step that are tried together
_SHORTEST = 0.01  # sds. If a step this short fails too, the model's gradient is wrong
_FAR, _NORMAL = 3, 0.2  # sds; and how nearly U must rise there as a normal's does, as the logarithm of their ratio
_DIRECT = 5  # points of a descent, from where U begins to matter. An updated curvature takes so many, even on a normal
_TRUSTED_GAIN = 0.6  # of the fall in U that the model predicted
_FOLLOWER_LINE = np.array([0.1, 0.35, 1])  # multiples of a follower's step. A borrowed curvature may be far too small
_HILL = np.array([0.15, 0.4, 0.65])  # shares of the way to a better optimum, at which a hill is looked for
_NOISE = 0.05  # a rise in U that is no hill
_RIPPLE = 1  # a rise at `_FAR` sds. A normal's is 4.5 and a Cauchy's 1.7, so with less the optimum is a solver's noise
_OVER_RIPPLES = 10  # times their height: the second difference that is wanted from then on


@record("quadratic_start")
class QuadraticStart:
    point: Points  # one
    asked: Array
    axes: Array  # (d, d): each row is one sd along an axis of the model
    phase: Literal["axes", "pairs", "line", "slopes", "hill", "shape"] = "axes"
    rows: Array | None = None  # the axes that `asked` measures
    rises: Array | None = None  # (2, d): of U, a step up and a step down each axis
    measured: Array | None = None  # the axes that those are along, once a step has been planned from them
    rescalings: int = 0
    ripples: float = 0.0  # their height in U, if it has met any
    trusted: bool = False  # the model's last step went as predicted
    last_step: Array | None = None  # from the point before this one, and the gradient there
    last_gradient: Array | None = None
    gradient: Array | None = None
    newton_step: Array | None = None
    decrement: float = np.inf
    reach: float = 1.0  # the multiple of the Newton step that the line is centred on
    steps: int = 0
    paired: int | None = None  # after this many of them, the whole Hessian was last measured or borrowed
    is_normal: bool = False  # about its optimum, U is as good as quadratic
    hill_tested: int = 0  # after this many of them
    trail: tuple[float, ...] = ()  # U after each of its rounds
    status: Status = "active"
    leader: int = -1  # the start that it has merged with, or is looking for a hill towards
    scale: NoiseScale | None = None  # the latest whose step did better than Newton's
    offered: NoiseScale | None = None  # whose steps follow the line's in `asked`

    rounds_per_step: ClassVar[int] = 3

    def ended(self, status: Status, leader: int = -1) -> "QuadraticStart":
        return replace(self, status=status, leader=leader)

    @property
    def fall(self) -> float:
        """Of U, as far as its model can see."""
        return self.decrement

    @cached_property
    def curvature(self) -> Array | None:
        if self.gradient is None:
            return None
        inverse = np.linalg.inv(self.axes)
        return inverse @ inverse.T

    @classmethod
    def at(cls, target: Target, point: Points) -> "QuadraticStart":
        x = point.x[0]
        sizes = np.ones(len(x)) if target.description.has_prior else np.full(len(x), max(abs(x).max(), TINY))
        return cls(point, point.x, np.diag(_FIRST_SD * sizes))._measuring(target.description)

    @classmethod
    def following(cls, point: Points, leader: "QuadraticStart") -> "QuadraticStart":
        """A start that borrows the leader's curvature for one cheap step, and then looks for a hill between them."""
        start = cls(point, point.x, leader.axes, "slopes", ripples=leader.ripples, paired=1)
        distance = np.linalg.norm(np.linalg.solve(leader.axes.T, (point.x - leader.point.x)[0]))
        return replace(start, asked=point.x + start._length * leader.axes, reach=float(distance))

    @property
    def _length(self) -> float:
        return max(_STEP, float(np.sqrt(_ROUNDING * abs(self.point.energy[0]) + _OVER_RIPPLES * self.ripples)))

    def _measuring(self, description: Description, rows: Array | None = None) -> "QuadraticStart":
        axes, first = self.axes, rows is None
        rows = np.arange(len(axes)) if rows is None else rows
        lengths = self._length * np.linalg.norm(axes, axis=1, keepdims=True)
        if description.has_prior:  # no posterior is wider than its prior
            axes = axes / np.maximum(1, lengths / self._length)
        if description.step:
            axes = axes * np.maximum(1, description.step / lengths)
        asked = self.point.x + self._length * np.r_[axes[rows], -axes[rows]]
        rises, rescalings = (np.zeros((2, len(axes))), 0) if first else (self.rises, self.rescalings + 1)
        return replace(self, axes=axes, phase="axes", rows=rows, asked=asked, rises=rises, rescalings=rescalings)

    def told(self, target: Target, answers: Points, *, leads: bool, hurries: bool) -> "QuadraticStart":
        """Takes the model's answers at `asked`, and asks again or stops."""
        description, rises = target.description, answers.energy - self.point.energy[0]
        if self.phase == "axes":
            return self._after_axes(description, rises, leads)
        if self.phase == "pairs":
            return self._after_pairs(description, rises, leads)
        if self.phase == "slopes":
            return self._after_slopes(description, rises)
        if self.phase == "shape":
            return self._after_shape(description, rises)
        if self.phase == "hill":
            return self._after_hill(description, rises)
        return self._after_line(description, answers, leads)

    def _differences(self) -> tuple[Array, Array]:
        """The gradient and the curvature along each axis. Beside a wall, the former is one-sided."""
        assert self.rises is not None
        (up, down), h = self.rises, self._length
        both = np.isfinite(up + down)
        one_sided = np.where(np.isfinite(up), up / h - h / 2, h / 2 - down / h)
        return np.where(both, (up - down) / (2 * h), one_sided), np.where(both, (up + down) / h**2, 1)

    def _after_axes(self, description: Description, rises: Array, leads: bool) -> "QuadraticStart":
        assert self.rises is not None
        measured = self.rises.copy()
        measured[:, self.rows] = rises.reshape(2, -1)
        start = replace(self, rises=measured)
        gradient, diagonal = start._differences()
        lengths = self._length * np.linalg.norm(self.axes, axis=1)
        long = (~np.isfinite(gradient) | (abs(diagonal) > _TOO_LONG)) & (lengths > 2 * (description.step or 0))
        lost = abs(diagonal) < _TOO_SHORT + _OVER_RIPPLES / 2 * self.ripples / self._length**2
        short = lost & (abs(gradient) < 1) & ~(description.has_prior & (lengths > self._length / 2))
        if (long | short).any():
            if self.rescalings >= _MOST_RESCALINGS:
                return replace(self, status="abandoned")
            factors = np.where(np.isfinite(gradient), abs(diagonal) ** -0.5, 0).clip(_RESCALING**-2, _RESCALING)
            axes = self.axes * np.where(long | short, factors, 1)[:, None]
            return replace(start, axes=axes)._measuring(description, np.flatnonzero(long | short))
        if not np.isfinite(gradient).all():
            return replace(self, status="abandoned")
        if self.trusted or len(gradient) == 1 or self._pairs_can_wait:
            return start._stepping(description, start._updated(gradient, diagonal), leads)
        return start._pairing(self.axes)

    def _pairing(self, axes: Array) -> "QuadraticStart":
        """Asks for the rest of the Hessian. `rises` must be along these axes."""
        i, j = np.triu_indices(len(axes), 1)
        downhill = self._length * -np.sign(self._differences()[0] + TINY)[:, None] * axes
        return replace(self, axes=axes, phase="pairs", trusted=False, asked=self.point.x + downhill[i] + downhill[j])

    @property
    def _pairs_can_wait(self) -> bool:
        """Until the steps without them have cost as many calls, which bounds the waste either way."""
        d = len(self.axes)
        return self.paired is not None and (self.steps - self.paired) * (2 * d + len(_LINE)) < d * (d - 1) / 2

    def _updated(self, gradient: Array, diagonal: Array) -> Array:
        """The curvature after BFGS's update for the last step, scaled to the diagonal that was just measured."""
        hessian = np.eye(len(gradient))
        if self.last_step is not None and self.last_gradient is not None:
            step, change = np.linalg.solve(self.axes.T, self.last_step), gradient - self.axes @ self.last_gradient
            if step @ change > 0:
                hessian += np.outer(change, change) / (step @ change) - np.outer(step, step) / (step @ step)
        scale = np.sqrt(abs(diagonal) / np.diag(hessian))
        return hessian * np.outer(scale, scale)

    def _after_pairs(self, description: Description, rises: Array, leads: bool) -> "QuadraticStart":
        gradient, diagonal = self._differences()
        (i, j), h, hessian = np.triu_indices(len(gradient), 1), self._length, np.diag(diagonal)
        alone, signs = -abs(gradient) * h + diagonal * h**2 / 2, np.sign(gradient + TINY)
        mixed = (rises - alone[i] - alone[j]) / h**2 * signs[i] * signs[j]
        hessian[i, j] = hessian[j, i] = np.where(np.isfinite(mixed), mixed, 0)
        return replace(self, paired=self.steps)._stepping(description, hessian, leads)

    def _stepping(self, description: Description, hessian: Array, leads: bool) -> "QuadraticStart":
        if not np.isfinite(hessian).all():
            return self.ended("abandoned")
        along, size = self._differences()[0], np.sqrt(np.maximum(abs(np.diag(hessian)), 1 / _MOST_GROWTH))
        root = spectral(hessian / np.outer(size, size), lambda e: np.maximum(abs(e), _MOST_GROWTH**-2) ** -0.5) / size
        axes, gradient = root @ self.axes, np.linalg.solve(self.axes, along)
        whitened = axes @ gradient
        start = replace(self, axes=axes, measured=self.axes, gradient=gradient)
        start = replace(start, newton_step=-whitened @ axes, decrement=float(whitened @ whitened))
        if start.decrement < _CONVERGED:
            positive = np.linalg.eigvalsh(hessian / np.outer(size, size))[0] > _MOST_GROWTH**-2
            if not positive:
                return replace(start, status="stalled")
            return replace(start, phase="shape", asked=self.point.x - whitened @ axes + _FAR * np.r_[axes, -axes])
        start = start._along_line(description, leads)
        if start.decrement < _AFAR * len(gradient) or not (scale := self._noise_scale(hessian)):
            return start
        steps = within_prior(self.point.x[0], scale.steps, leads=leads) if description.has_prior else scale.steps
        return replace(start, asked=np.r_[start.asked, self.point.x + steps], offered=scale)

    def _noise_scale(self, hessian: Array) -> NoiseScale | None:
        """If there seems to be one. `hessian` is along the axes."""
        (along, diagonal), inverse = self._differences(), np.linalg.inv(self.axes)
        gradient, hessian = inverse @ along, inverse @ hessian @ inverse.T
        if self.paired != self.steps:
            return self.scale.again(gradient, hessian) if self.scale else None
        downhill = -self._length * np.sign(along + TINY)
        return noise_scale.find(gradient, hessian, inverse @ (along + downhill * diagonal / 2), downhill @ self.axes)

    def _after_shape(self, description: Description, rises: Array) -> "QuadraticStart":
        """Newton's method reaches a normal posterior's optimum at once, and U then rises as it says."""
        heights = abs(rises).reshape(2, -1).max(0)
        if (flat := heights < _RIPPLE).any():
            axes = self.axes * np.where(flat, _RESCALING, 1)[:, None]
            ripples = max(_NOISE, self.ripples, heights[flat].max())
            return replace(self, axes=axes, ripples=float(ripples), trusted=False, paired=None)._measuring(description)
        last_steps = (np.unique(self.trail) < self.point.energy[0] + MATTERS).sum()
        misses = abs(np.log((rises + self.decrement / 2) / (_FAR**2 / 2)))
        return replace(self, status="converged", is_normal=bool(last_steps <= _DIRECT and (misses < _NORMAL).all()))

    def _along_line(self, description: Description, leads: bool) -> "QuadraticStart":
        assert self.newton_step is not None
        x, step = self.point.x[0], self.reach * self.newton_step
        if description.has_prior and abs(step).max() > 1:
            step = within_prior(x, _LINE[-1] * step, leads=leads) / _LINE[-1]
        steps = within_prior(x, _LINE[:, None] * step, leads=leads) if description.has_prior else _LINE[:, None] * step
        return replace(self, phase="line", asked=self.point.x + steps, offered=None)

    def _after_line(self, description: Description, answers: Points, leads: bool) -> "QuadraticStart":
        best = int(answers.energy.argmin())
        fall, step = self.point.energy[0] - answers.energy[best], answers.x[best] - self.point.x[0]
        if self.gradient is None:  # a follower's one step
            return replace(
                self,
                point=answers.take(np.array([best])) if fall > 0 else self.point,
                reach=1.0,
                steps=1,
                phase="hill",
                asked=answers.x[:0],
            )
        if self.offered and best >= len(_LINE) and fall > 0:
            moved = replace(self, point=answers.take(np.array([best])), steps=self.steps + 1, reach=1.0)
            axes, trusted = self.offered.axes_after(step), self.paired == self.steps
            return replace(moved, scale=self.offered, axes=axes, trusted=trusted, last_step=None)._measuring(
                description
            )
        whitened = np.linalg.solve(self.axes.T, step)
        if not fall > 0:
            if self.measured is not None and self.paired != self.steps and len(step) > 1:  # updates may be at fault
                return self._pairing(self.measured)
            shortest = np.linalg.norm(np.linalg.solve(self.axes.T, answers.x[0] - self.point.x[0]))
            if shortest < _SHORTEST:
                return replace(self, status="stalled")
            return replace(self, reach=shortest / self.decrement**0.5 * _LINE[0] / _LINE[-1])._along_line(
                description, leads
            )
        multiple = np.linalg.norm(whitened) / self.decrement**0.5
        predicted = -self.gradient @ step - min(1, multiple) * whitened @ whitened / 2 / max(1, multiple)
        moved = replace(
            self,
            point=answers.take(np.array([best])),
            trusted=bool(fall > _TRUSTED_GAIN * predicted and best > 0 and self.reach > _LINE[0]),
            last_step=step,
            last_gradient=self.gradient,
            reach=min(1.0, 3 * multiple),
            steps=self.steps + 1,
        )
        return moved._measuring(description)

    def _after_slopes(self, description: Description, rises: Array) -> "QuadraticStart":
        whitened = np.nan_to_num(rises / self._length - self._length / 2, posinf=0)
        length = min(float(np.linalg.norm(whitened)), self.reach)
        step = -whitened @ self.axes * length / max(float(np.linalg.norm(whitened)), TINY)
        steps = _FOLLOWER_LINE[:, None] * step
        return replace(
            self,
            phase="line",
            asked=self.point.x
            + (within_prior(self.point.x[0], steps, leads=False) if description.has_prior else steps),
        )

    def looking_for_hill(self, target: Target, better: dict[int, "QuadraticStart"]) -> "QuadraticStart":
        """After each step, Ursem's hill-valley test (1999): if U falls all the way to an optimum, that is its own.

        `better` are those below it, by number. The nearest is tried. A broad and poor optimum, at which the noise has
        grown to cover the misfit, has no hill about it at all. So from afar the test serves only for a normal one.
        """
        low = self.point.energy[0] - len(self.axes)
        better = {n: each for n, each in better.items() if each.is_normal or each.point.energy[0] > low}
        if not (better and self.hill_tested < self.steps and self.phase in ("axes", "hill")):
            return self if len(self.asked) else self._measuring(target.description)
        offsets = {n: np.linalg.solve(each.axes.T, (self.point.x - each.point.x)[0]) for n, each in better.items()}
        nearest = min(offsets, key=lambda number: offsets[number] @ offsets[number])
        start, end = self.point.x[0], better[nearest].point.x[0]
        asked = way_between(target.description, start, end, _HILL)
        if scale := better[nearest].scale or self.scale:
            asked[:, scale.coordinate] = scale.between(start, end, _HILL)
        return replace(self, phase="hill", leader=nearest, hill_tested=self.steps, asked=asked)

    def _after_hill(self, description: Description, rises: Array) -> "QuadraticStart":
        if (np.diff(np.r_[0, rises]) < max(_NOISE, self.ripples)).all():
            return replace(self, status="merged")
        return replace(self, leader=-1)._measuring(description)

    def shares_basin(self, target: Target, better: "QuadraticStart") -> bool:
        return False
