"""Markov moves on the emulated posterior of a population.

Given the shared coordinates, every group's block is moved at once, and each is accepted or refused by itself. The
shared ones move in two ways. One holds every other parameter's value, which suits rich data, as the centred form does.
The other carries each block along, at a fixed place within its normal approximation (Papaspiliopoulos, Roberts and
Sköld, 2007). That is the non-centred form for a group with no data, and the centred form for one with many.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from steinray._method.numerics.linalg import TINY, dot
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Cell, Emulator
from steinray._method.population.laplace import Anchors, Precisions, expansion, given_shared, times
from steinray._method.population.proposals import WIDENINGS, BlockProposal
from steinray._method.population.reference import Reference
from steinray._records import record
from steinray._types import Array


@record("population_tuning")
class Tuning:
    """All that the moves have learnt. It is frozen while draws are made."""

    anchors: Anchors  # first the mean of the draws' linear models, and then any groups' modes
    reference: Reference | None  # of the shared coordinates, if there are any
    angle: float  # the usual length of their joint step, as a share of an independent one
    steps: Array  # of each alone
    chances: Array | None = None  # of each being the one to step, if the blocks are far from normal


@dataclass(frozen=True)
class Position:
    """Of n chains."""

    x: Array
    values: Array
    predicted: Array
    barrier: Array  # (n, G)
    energy: Array  # (n, G): each group's part of Û, with its block's prior
    jacobian: Array | None = None  # (n, m, c) of the predictions, if it is known

    def where(self, taken: Array, other: "Position") -> "Position":
        """With the chains `taken` (n,) at `other`."""
        fields = ("x", "values", "predicted", "barrier", "energy")
        arrays = (np.where(taken[:, None], getattr(other, name), getattr(self, name)) for name in fields)
        jacobian = self.jacobian if other.predicted is self.predicted else None
        if jacobian is None and self.jacobian is not None and other.jacobian is not None:
            jacobian = np.where(taken[:, None, None], other.jacobian, self.jacobian)
        return replace(Position(*arrays), jacobian=jacobian)


_Move: TypeAlias = Callable[[np.random.Generator, Position], tuple[Position, float]]  # and the share that was taken
# Where a damping lies between a block's least curvature, 0, and its greatest, 1, on a logarithmic scale.
_DAMPINGS, _LEAST_RANGE = (-0.5, 0.8), 100
_STEP_FACTORS = -math.log(3), math.log(3)
_ANGLE_FACTORS = 0.3, 1.7
_CARRIED = 3  # steps in a sweep, since the shared coordinates are the slowest
_FOLLOWED, _FOLLOWED_STEP = 2, 0.8  # pairs of such moves in a sweep, and their length in sds
_FOLLOWING_DAMPING = 0.6  # a power of the greatest curvature. It holds a block's place along its ridge


class Sampler:
    def __init__(self, blocks: Blocks, cells: tuple[Cell, ...], tuning: Tuning) -> None:
        self.blocks, self.cells, self.tuning, self.emulator = blocks, cells, tuning, Emulator(blocks, cells)
        self.free = np.flatnonzero(~blocks.is_input[blocks.shared])  # among the shared: those that cost no call

    def _position(self, x: Array, values: Array, predicted: Array, barrier: Array) -> Position:
        z = x[:, self.blocks.own]
        energy = self.blocks.misfits(values, predicted) + barrier + dot(z, z) / 2
        return Position(x, values, predicted, barrier, np.where(np.isnan(energy), np.inf, energy))

    def at(self, x: Array) -> Position:
        found = self.emulator.at(values := self.blocks.prior.to_user(x))
        return self._position(x, values, found.predicted, found.barrier)

    def linearised(self, x: Array) -> Position:
        """As `at`, with the Jacobian."""
        found = self.emulator.at(values := self.blocks.prior.to_user(x), with_jacobian=True)
        return replace(self._position(x, values, found.predicted, found.barrier), jacobian=found.jacobian)

    def anchors_at(self, position: Position) -> Anchors:
        assert position.jacobian is not None
        inputs = self.blocks.inputs(position.values)[:, self.blocks.reach]
        return Anchors(position.values[:, self.blocks.own], inputs, position.predicted, position.jacobian)

    def total(self, position: Position) -> Array:
        """Û, with the constants of U."""
        shared = position.x[:, self.blocks.shared]
        return position.energy.sum(1) + (dot(shared, shared) + position.x.shape[1] * np.log(2 * np.pi)) / 2

    def _by_group(
        self, rng: np.random.Generator, old: Position, new: Position, log_ratio: Array
    ) -> tuple[Position, float]:
        """`log_ratio` (n, G) is of the proposal's densities, backward over forward."""
        blocks = self.blocks
        taken = np.log(rng.random(log_ratio.shape)) < old.energy - new.energy + log_ratio
        x = blocks.with_own(old.x, np.where(taken[..., None], new.x[:, blocks.own], old.x[:, blocks.own]))
        predicted = np.where(taken[:, blocks.member], new.predicted, old.predicted)
        barrier, energy = np.where(taken, new.barrier, old.barrier), np.where(taken, new.energy, old.energy)
        jacobian = None
        if old.jacobian is not None and new.jacobian is not None:
            jacobian = np.where(taken[:, blocks.member, None], new.jacobian, old.jacobian)
        return Position(x, blocks.prior.to_user(x), predicted, barrier, energy, jacobian), float(taken.mean())

    def _newton_step(
        self, rng: np.random.Generator, old: Position, x: Array, damping: Callable[[Array], Array]
    ) -> tuple[Position, Position, Array]:
        """A stochastic Newton step of each block (Martin and others, 2012), under the shared coordinates of x.

        With curvature P and damping λ, (P + λ) step + gradient is drawn from N(0, P + 2λ). For a normal block that is
        always accepted, and the stiff directions are drawn afresh however short the step is in the others. It gives
        `old` with its Jacobian, the proposal, and each group's log ratio of the densities, backward over forward.
        """
        blocks, z = self.blocks, old.x[:, self.blocks.own]
        old, noise = self.linearised(old.x) if old.jacobian is None else old, rng.standard_normal(z.shape)

        def kernel(x: Array, at: Position) -> tuple[Array, Precisions, Precisions, Array]:
            local = expansion(blocks, x, at.values if x is at.x else blocks.prior.to_user(x), self.anchors_at(at))
            added = damping(local.curvature)[..., None, None] * np.eye(z.shape[2])
            damped, spread = Precisions.of(local.curvature + added), Precisions.of(local.curvature + 2 * added)
            return local.gradient, damped, spread, 2 * damped.log_root - spread.log_root

        gradient, damped, spread, constant = kernel(x, old)
        step, forward = damped.solve(times(spread.lower, noise) - gradient), constant - dot(noise, noise) / 2
        new = self.linearised(blocks.with_own(x, z + step))
        gradient, damped, spread, constant = kernel(new.x if x is old.x else blocks.with_own(old.x, z + step), new)
        noise = spread.whiten_gradient(gradient - times(damped.lower, damped.whiten(step)))
        return old, new, constant - dot(noise, noise) / 2 - forward

    def newton(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """With a random damping, so that some steps can follow a thin, curved ridge."""
        place = rng.uniform(*_DAMPINGS, old.energy.shape)
        return self._by_group(rng, *self._newton_step(rng, old, old.x, partial(_damping, place)))

    def followed(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """A random step of one shared coordinate, and a Newton step of the blocks under it, accepted together.

        With few data the noise may be near zero, and each block lies on a thin, curved ridge that no fixed normal
        approximation fits. This move keeps the block on its ridge as that shifts or widens.
        """
        blocks, x, tuning = self.blocks, old.x.copy(), self.tuning
        assert tuning.reference
        chosen = rng.choice(len(blocks.shared), len(x), p=tuning.chances)
        size = _FOLLOWED_STEP * np.exp(rng.uniform(*_STEP_FACTORS, len(x))) * tuning.reference.spread[chosen]
        x[np.arange(len(x)), blocks.shared[chosen]] += size * rng.standard_normal(len(x))
        middle = given_shared(blocks, (old.x + x) / 2, self.tuning.anchors.take([0]))
        damping = np.trace(middle.curvature, axis1=2, axis2=3) ** _FOLLOWING_DAMPING
        old, new, log_ratio = self._newton_step(rng, old, x, lambda _: damping)
        return self._whole(rng, old, new, log_ratio.sum(1))

    def jump(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """Independent proposals for each block, narrow and wide, which can change its mode."""
        proposal = BlockProposal.given(self.blocks, old.x, self.tuning.anchors)
        for widening in rng.permutation(WIDENINGS[1:]):
            new = self.at(self.blocks.with_own(old.x, z := proposal.draw(rng, widening)))
            backward, forward = (proposal.log_density(each, widening) for each in (old.x[:, self.blocks.own], z))
            old, share = self._by_group(rng, old, new, backward - forward)
        return old, share

    def _taken(self, rng: np.random.Generator, old: Position, new: Position, log_ratio: Array) -> Array:
        return np.asarray(np.log(rng.random(len(log_ratio))) < self.total(old) - self.total(new) + log_ratio)

    def _whole(
        self, rng: np.random.Generator, old: Position, new: Position, log_ratio: Array
    ) -> tuple[Position, float]:
        taken = self._taken(rng, old, new, log_ratio)
        return old.where(taken, new), float(taken.mean())

    def carried(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """Crank-Nicolson steps of all the shared coordinates, with the blocks carried along."""
        blocks, reference, anchor, shares = self.blocks, self.tuning.reference, self.tuning.anchors.take([0]), []
        assert reference
        before = given_shared(blocks, old.x, anchor).normal()
        for _ in range(_CARRIED):
            x = old.x.copy()
            angle = np.pi / 2 * np.minimum(1, self.tuning.angle * rng.uniform(*_ANGLE_FACTORS, (len(x), 1)))
            x[:, blocks.shared] = end = reference.step(rng, start := x[:, blocks.shared], angle)
            after = given_shared(blocks, x, anchor).normal()
            z = after.mean + after.precisions.colour(before.precisions.whiten(old.x[:, blocks.own] - before.mean))
            stretch = (before.precisions.log_root - after.precisions.log_root).sum(1)
            new = self.at(blocks.with_own(x, z))
            taken = self._taken(rng, old, new, stretch + reference.log_density(start) - reference.log_density(end))
            old, before = old.where(taken, new), before.where(taken, after)
            shares.append(taken.mean())
        return old, float(np.mean(shares))

    def centred(self, number: int, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """A random step of one shared coordinate that the predictions do not need. All other values stay."""
        blocks, prior, column, x = self.blocks, self.blocks.prior, self.blocks.shared[number], old.x.copy()
        x[:, column] += (
            self.tuning.steps[number] * np.exp(rng.uniform(*_STEP_FACTORS, len(x))) * rng.standard_normal(len(x))
        )
        held = np.arange(x.shape[1]) != column
        x, values = prior.holding(x, old.values, held)
        stretch = np.log(prior.stretch(old.x, old.values) / prior.stretch(x, values))[:, held].sum(1)
        if blocks.moves_noise[column]:
            return self._whole(rng, old, self._position(x, values, old.predicted, old.barrier), stretch)
        before, after = old.x[:, blocks.own], x[:, blocks.own]
        new = replace(old, x=x, values=values, energy=old.energy + (dot(after, after) - dot(before, before)) / 2)
        return self._whole(rng, old, new, stretch)

    def sweep(self, rng: np.random.Generator, position: Position) -> tuple[Position, Array]:
        """Every move, and the share of its proposals that each kind took: the centred ones, and then the carried.

        The order is as likely as its reverse, which makes the sweep reversible.
        """
        taken: list[list[float]] = [[] for _ in range(len(self.free) + 1)]
        moves: list[tuple[int | None, _Move]] = [(None, self.jump)]
        moves += [(-1, self.carried)] * bool(len(self.blocks.shared))
        following = self.tuning.chances is not None
        for _ in range(_FOLLOWED if following else 1):
            moves += [(i, partial(self.centred, number)) for i, number in enumerate(self.free.tolist())]
            moves += [(None, self.newton), *[(None, self.followed)] * (2 * following)]
        for kind, move in moves[:: rng.choice([1, -1])]:
            position, share = move(rng, position)
            if kind is not None:
                taken[kind].append(share)
        return position, np.array([np.mean(each or 0) for each in taken])


def _damping(place: Array, curvature: Array) -> Array:
    """That far from about the least eigenvalue of each matrix to about its greatest."""
    plain, shape = Precisions.of(curvature), curvature.shape[:-1]
    columns = [plain.whiten_gradient(np.broadcast_to(unit, shape)) for unit in np.eye(shape[2])]
    least, greatest = 1 / sum(dot(each, each) for each in columns), np.trace(curvature, axis1=2, axis2=3)
    return np.asarray(least * np.maximum(_LEAST_RANGE, greatest / least) ** place)


_AIM_ALONE, _AIM_CARRIED = 0.4, 0.3  # of the proposals that are taken
_LARGEST_ANGLE = 2  # then most steps are independent ones
# Carried steps this short show that the blocks are far from normal. The time is then better spent on the other moves.
_POOR_ANGLE = 0.4


def first_tuning(centre: Array, shared_covariance: Array, modes: Anchors) -> Tuning:
    reference = Reference.normal(centre, shared_covariance) if len(centre) else None
    return Tuning(modes, reference, 0.5, np.sqrt(np.diag(shared_covariance)))


def retuned(sampler: Sampler, recent: Array, shares: Array, modes: Anchors) -> Tuning:
    """From `recent` points (sweeps, n, d), and the mean `shares` of those sweeps."""
    blocks, tuning, count = sampler.blocks, sampler.tuning, len(sampler.free)
    linear = sampler.anchors_at(sampler.linearised(recent[-1]))
    own = np.median(linear.own, 0, keepdims=True)
    inputs = np.nanmean(linear.inputs, 0, keepdims=True)
    mean = Anchors(
        own, inputs, np.nanmean(linear.predicted, 0, keepdims=True), np.nanmean(linear.jacobian, 0, keepdims=True)
    )
    anchors = Anchors.concatenate([mean, modes]) if len(modes) > 1 else mean
    if not len(blocks.shared):
        return replace(tuning, anchors=anchors)
    shared, steps = recent[:, :, blocks.shared].reshape(-1, len(blocks.shared)), tuning.steps.copy()
    steps[sampler.free] *= np.exp(3 * (shares[:count] - _AIM_ALONE))
    angle = min(_LARGEST_ANGLE, tuning.angle * np.exp(3 * (shares[-1] - _AIM_CARRIED)))
    moved = (np.diff(recent[:, :, blocks.shared], axis=0) ** 2).mean((0, 1)) if len(recent) > 1 else shared.var(0)
    slowness = shared.var(0) / (moved + TINY) + 1
    chances = slowness / slowness.sum() if angle < _POOR_ANGLE else None
    return Tuning(anchors, Reference.of(shared), float(angle), steps, chances)
