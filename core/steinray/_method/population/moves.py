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

from steinray._method.numerics.linalg import dot
from steinray._method.population.blocks import Blocks
from steinray._method.population.emulator import Cell, emulate
from steinray._method.population.laplace import Anchors, Precisions, Quadratic, expansion, given_shared, times
from steinray._method.population.proposals import BlockProposal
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


@dataclass(frozen=True)
class Position:
    """Of n chains."""

    x: Array
    values: Array
    predicted: Array
    barrier: Array  # (n, G)
    energy: Array  # (n, G): each group's part of Û, with its block's prior

    def where(self, taken: Array, other: "Position") -> "Position":
        """With the chains `taken` (n,) at `other`."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Position(*(np.where(taken[:, None], new, old) for new, old in pairs))


_Move: TypeAlias = Callable[[np.random.Generator, Position], tuple[Position, float]]  # and the share that was taken
_DAMPINGS = (
    math.log(0.03),
    math.log(100),
)  # times a block's least curvature: from nearly Newton's step, to a tenth of a sd
_STEP_FACTORS = -math.log(3), math.log(3)
_ANGLE_FACTORS = 0.3, 1.7
_CARRIED = 3  # moves in a sweep, since the shared coordinates are the slowest


class Sampler:
    def __init__(self, blocks: Blocks, cells: tuple[Cell, ...], tuning: Tuning) -> None:
        self.blocks, self.cells, self.tuning = blocks, cells, tuning
        self.free = np.flatnonzero(~blocks.is_input[blocks.shared])  # among the shared: those that cost no call

    def _position(self, x: Array, values: Array, predicted: Array, barrier: Array) -> Position:
        z = x[:, self.blocks.own]
        energy = self.blocks.misfits(values, predicted) + barrier + dot(z, z) / 2
        return Position(x, values, predicted, barrier, np.where(np.isnan(energy), np.inf, energy))

    def at(self, x: Array) -> Position:
        found = emulate(self.blocks, self.cells, values := self.blocks.prior.to_user(x))
        return self._position(x, values, found.predicted, found.barrier)

    def linearised(self, x: Array) -> tuple[Position, Anchors]:
        blocks, values = self.blocks, self.blocks.prior.to_user(x)
        found = emulate(blocks, self.cells, values, with_jacobian=True)
        assert found.jacobian is not None
        anchors = Anchors(
            values[:, blocks.own], blocks.inputs(values)[:, blocks.reach], found.predicted, found.jacobian
        )
        return self._position(x, values, found.predicted, found.barrier), anchors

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
        return Position(x, blocks.prior.to_user(x), predicted, barrier, energy), float(taken.mean())

    def newton(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """A stochastic Newton step of each block (Martin and others, 2012), damped so that it can follow a ridge.

        With curvature P and damping λ, (P + λ) step + gradient is drawn from N(0, P + 2λ). For a normal block that is
        always accepted, and the stiff directions are drawn afresh however short the step is in the others.
        """
        blocks, z = self.blocks, old.x[:, self.blocks.own]
        factor, noise = np.exp(rng.uniform(*_DAMPINGS, z.shape[:2])), rng.standard_normal(z.shape)
        here = expansion(blocks, old.x, old.values, self.linearised(old.x)[1])
        damped, spread = _damped(here, factor)
        step = damped.solve(times(spread.lower, noise) - here.gradient)
        forward = 2 * damped.log_root - spread.log_root - dot(noise, noise) / 2
        new, anchors = self.linearised(blocks.with_own(old.x, z + step))
        there = expansion(blocks, new.x, new.values, anchors)
        damped, spread = _damped(there, factor)
        noise = spread.whiten_gradient(there.gradient - times(damped.lower, damped.whiten(step)))
        return self._by_group(rng, old, new, 2 * damped.log_root - spread.log_root - dot(noise, noise) / 2 - forward)

    def jump(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """An independent proposal for each block, which can change its mode."""
        proposal = BlockProposal.given(self.blocks, old.x, self.tuning.anchors)
        new = self.at(self.blocks.with_own(old.x, z := proposal.draw(rng)))
        return self._by_group(rng, old, new, proposal.log_density(old.x[:, self.blocks.own]) - proposal.log_density(z))

    def _whole(
        self, rng: np.random.Generator, old: Position, new: Position, log_ratio: Array
    ) -> tuple[Position, float]:
        taken = np.log(rng.random(len(log_ratio))) < self.total(old) - self.total(new) + log_ratio
        return old.where(taken, new), float(taken.mean())

    def carried(self, rng: np.random.Generator, old: Position) -> tuple[Position, float]:
        """A Crank-Nicolson step of all the shared coordinates, with the blocks carried along."""
        blocks, tuning, x = self.blocks, self.tuning, old.x.copy()
        assert tuning.reference
        angle = np.pi / 2 * np.minimum(1, tuning.angle * rng.uniform(*_ANGLE_FACTORS, (len(x), 1)))
        x[:, blocks.shared] = end = tuning.reference.step(rng, start := x[:, blocks.shared], angle)
        before, after = (given_shared(blocks, each, tuning.anchors.take([0])).normal() for each in (old.x, x))
        z = after.mean + after.precisions.colour(before.precisions.whiten(old.x[:, blocks.own] - before.mean))
        stretch = (before.precisions.log_root - after.precisions.log_root).sum(1)
        log_ratio = stretch + tuning.reference.log_density(start) - tuning.reference.log_density(end)
        return self._whole(rng, old, self.at(blocks.with_own(x, z)), log_ratio)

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
        """Every move, and the share of its proposals that it took. Their random order makes the sweep reversible."""
        moves: list[_Move] = [partial(self.centred, number) for number in self.free.tolist()]
        moves += [self.newton, self.jump, *[self.carried] * _CARRIED * bool(len(self.blocks.shared))]
        shares = np.empty(len(moves))
        for i in rng.permutation(len(moves)):
            position, shares[i] = moves[i](rng, position)
        return position, shares


def _damped(local: Quadratic, factor: Array) -> tuple[Precisions, Precisions]:
    """P + λ and P + 2λ, where λ is `factor` times about the least eigenvalue of P."""
    eye, plain = np.eye(local.centre.shape[2]), Precisions.of(local.curvature)
    columns = [plain.whiten_gradient(np.broadcast_to(unit, local.centre.shape)) for unit in eye]
    damping = (factor / sum(dot(each, each) for each in columns))[..., None, None] * eye
    return Precisions.of(local.curvature + damping), Precisions.of(local.curvature + 2 * damping)


_AIM_ALONE, _AIM_CARRIED = 0.4, 0.3  # of the proposals that are taken
_LARGEST_ANGLE = 2  # then most steps are independent ones


def first_tuning(centre: Array, shared_covariance: Array, modes: Anchors) -> Tuning:
    reference = Reference.normal(centre, shared_covariance) if len(centre) else None
    return Tuning(modes, reference, 0.5, np.sqrt(np.diag(shared_covariance)))


def retuned(sampler: Sampler, recent: Array, shares: Array, modes: Anchors) -> Tuning:
    """From `recent` points (sweeps, n, d), and the mean `shares` of those sweeps."""
    blocks, tuning, count = sampler.blocks, sampler.tuning, len(sampler.free)
    _, linear = sampler.linearised(recent[-1])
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
    angle = min(_LARGEST_ANGLE, tuning.angle * np.exp(3 * (shares[-_CARRIED:].mean() - _AIM_CARRIED)))
    return Tuning(anchors, Reference.of(shared), float(angle), steps)
