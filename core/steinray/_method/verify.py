"""Verify: the particles become Markov chains, which run in epochs until a window of their draws passes.

An epoch fits the proposals, freezes them, and keeps a window. Its first few transitions tune the mix of moves.
"""

from dataclasses import replace

import numpy as np

from steinray._method import epochs, moves
from steinray._method.chains import Chains, Epoch
from steinray._method.judging import Judgement, Window
from steinray._method.rounds import Rounds
from steinray._models.base import Points
from steinray._settings import Settings
from steinray._types import Array

_NARROWLY = 1.4  # a window that needs to be less than this many times longer is extended
_BURN_IN = 4


def _adapt_step(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    points, chance = moves.hamiltonian(rounds, rng, chains.points, epoch.whitening, chains.step)
    step = min(moves.TRAJECTORY, chains.step * float(np.exp(1.5 * (chance - 0.8))))
    return replace(chains, points=points, step=step, epoch=replace(epoch, tuned=epoch.tuned + 1))


def _learn_share(epoch: Epoch, transition: moves.Transition, displacement: Array) -> Epoch:
    kinds = 1.0 * np.array([transition.jumped, ~transition.jumped])
    return replace(
        epoch,
        moved=epoch.moved + kinds @ displacement**2,
        proposed=epoch.proposed + kinds.sum(1),
        accepted=epoch.accepted + kinds @ transition.accepted,
        tuned=epoch.tuned + 1,
    )


def _keep(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> tuple[Points, Epoch]:
    before, window = rounds.spent.tally, epoch.window
    if epoch.steering is None:
        points, transition = moves.jump(rounds, rng, chains.points, epoch.proposal)
        points, _ = moves.hamiltonian(rounds, rng, points, epoch.whitening, chains.step)
    else:
        share = 0.5 if epoch.tuning_left else epoch.share
        points, transition = moves.cheap(
            rounds, rng, chains.points, epoch.proposal, epoch.whitening, epoch.steering, share
        )
        if epoch.tuning_left:  # any share keeps the posterior invariant, so these draws count too
            epoch = _learn_share(epoch, transition, points.x - chains.points.x)
    after = rounds.spent.tally
    window = Window(
        (*window.x, points.x),
        (*window.values, points.values),
        window.calls + after.calls - before.calls,
        window.broken + after.broken - before.broken,
        window.not_finite + after.not_finite - before.not_finite,
        np.r_[window.log_weights, transition.log_weights],
    )
    return points, replace(epoch, window=window)


def _judge(settings: Settings, chains: Chains, epoch: Epoch) -> Chains:
    judgement, length = Judgement.of(epoch.window), len(epoch.window)
    epoch = replace(epoch, judge_at=length + max(8, length // 16 * 4))
    if judgement.faults(settings):
        closer = chains.best is None or judgement.shortfall(settings) <= chains.best.shortfall(settings)
        if chains.best is None and chains.cheap:  # the first draws may still remember the particles
            window = replace(epoch.window, x=epoch.window.x[_BURN_IN:], values=epoch.window.values[_BURN_IN:])
            epoch = replace(epoch, window=window, judge_at=length)
        cap = chains.cap
        if length >= cap and length < 2 * chains.planned and judgement.shortfall(settings) < _NARROWLY:
            cap = epoch.judge_at  # a few more draws cost less than a new window
        return replace(chains, epoch=epoch, cap=cap, best=judgement if closer else chains.best)
    if not judgement.too_broken:
        return replace(chains, epoch=epoch, best=judgement, stop_reason="verified")
    # A longer window cannot cure failing calls. Proposals fitted to this one may, by straying less; so try once.
    return replace(
        chains,
        epoch=epoch,
        best=judgement,
        cap=length,
        broken_epochs=chains.broken_epochs + 1,
        stop_reason="failed_calls" if chains.broken_epochs else None,
    )


def step(rounds: Rounds, rng: np.random.Generator, settings: Settings, chains: Chains) -> Chains:
    """One transition of every chain, or the change of epoch."""
    epoch = chains.epoch
    assert epoch
    if len(epoch.window) >= chains.cap:
        return epochs.following(rounds, rng, chains, epoch)
    chains = replace(chains, transitions=chains.transitions + 1)
    if epoch.tuning_left and not chains.cheap:
        return _adapt_step(rounds, rng, chains, epoch)
    points, epoch = _keep(rounds, rng, chains, epoch)
    chains = replace(chains, points=points, epoch=epoch)
    return _judge(settings, chains, epoch) if len(epoch.window) >= min(epoch.judge_at, chains.cap) else chains
