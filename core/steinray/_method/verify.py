"""Verify: the particles become Markov chains, which run in epochs until a window of their draws passes.

An epoch fits the proposals, freezes them, and keeps a window. Its first few transitions tune the mix of moves.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._method import epochs, evidence, moves, reach, roaming, tuning
from steinray._method.chains import FIRST_LENGTH, LONGEST_CHEAP, Chains, Epoch
from steinray._method.judging import Judgement, Window
from steinray._method.rounds import BudgetSpent, Rounds
from steinray._models.base import Order, Points
from steinray._settings import Settings

_NARROWLY = 1.4  # a window that needs to be less than this many times longer is extended
_JUMPS_AMONG_SLIDES = 0.15
_MOST_SEEN = 4096
_FIRM, _MORE_JUMPS = 0.033, 768  # an error of the log evidence, and the jumps that are added above it
_MOST_SHORT_EPOCHS = 8
_ROUGH, _EXPLORATION = 0.05, 16  # a stand-in's error in U, and transitions
_STUCK = 16  # transitions without a move


def _remember(chains: Chains, tried: Points) -> Chains:
    seen = Points.concatenate([chains.seen, tried])
    return replace(chains, seen=seen.take(np.flatnonzero(np.isfinite(seen.energy))[-_MOST_SEEN:]))


def _keep(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    before, window = rounds.spent.tally, epoch.window
    if epoch.guide is None:
        sliding = (epoch.slides.propose, _JUMPS_AMONG_SLIDES) if epoch.slides else (None, 1)
        points, transition = moves.mixed(rounds, rng, chains.points, epoch.proposal, *sliding)
        points, _ = moves.hamiltonian(rounds, rng, points, epoch.whitening, chains.step)
    else:
        guide = (
            partial(roaming.propose, rounds, epoch.guide)
            if isinstance(epoch.guide, roaming.Roam)
            else partial(moves.steer, epoch.whitening, epoch.guide)
        )
        points, transition = moves.mixed(rounds, rng, chains.points, epoch.proposal, guide, epoch.share, Order.VALUE)
        chains = _remember(chains, transition.trial)
        if epoch.tuning_left:  # any share keeps the posterior invariant, so these draws count too
            epoch = tuning.learn_share(epoch, transition, points.x - chains.points.x)
    after = rounds.spent.tally
    window = Window(
        (*window.x, points.x),
        (*window.values, points.values),
        (*window.energy, points.energy),
        window.calls + after.calls - before.calls,
        window.broken + after.broken - before.broken,
        window.not_finite + after.not_finite - before.not_finite,
        np.r_[window.log_weights, transition.log_weights],
    )
    return replace(chains, points=points, epoch=replace(epoch, window=window))


def _worth_extending(settings: Settings, chains: Chains, epoch: Epoch, judgement: Judgement) -> bool:
    """More draws in this failed window are likely to cost less than a new window."""
    length, shortfall = len(judgement.window), judgement.shortfall(settings)
    if isinstance(epoch.guide, roaming.Roam) and "rhat" not in judgement.faults(settings):
        latest = epoch.window.x[-_STUCK:]
        if length < LONGEST_CHEAP and (latest[-1] != latest[0]).any(1).all():
            return True
    if not chains.cheap and chains.planned > 2 * FIRST_LENGTH:  # a new window would take much of the budget
        return length < 4 * chains.planned and shortfall < 4
    return length < 2 * chains.planned and shortfall < _NARROWLY


def _stops_short(settings: Settings, epoch: Epoch, judgement: Judgement) -> bool:
    """A stand-in cuts off a long tail somewhat past its nodes, and a window would pass for that very reason."""
    heavy = judgement.faults(settings).get("tail_index", np.empty(0, int))
    return bool(judgement.beyond.any()) or (
        isinstance(epoch.guide, roaming.Roam)
        and bool(epoch.guide.outgrown(np.concatenate(epoch.window.x))[heavy].any())
    )


def _cut_short(chains: Chains, epoch: Epoch) -> Chains:
    """Ends the epoch here, so that the next one's proposals are fitted to the ground that it has found."""
    epoch = replace(epoch, stops_short=True)
    return replace(chains, epoch=epoch, cap=len(epoch.window), short_epochs=chains.short_epochs + 1)


def _with_firmer_evidence(rounds: Rounds, rng: np.random.Generator, chains: Chains, window: Window) -> Window:
    """Roaming proposes few jumps. Where they leave an inverse problem's evidence vague, one round adds more."""
    epoch = chains.epoch
    assert epoch
    if not (rounds.description.has_prior and isinstance(epoch.guide, roaming.Roam)):
        return window
    if (found := evidence.estimate(window.log_weights)) and found.error <= _FIRM:
        return window
    proposal = epoch.proposal.refitted(rng, np.concatenate(window.x))
    starts = chains.points.take(np.arange(_MORE_JUMPS) % len(chains.points))
    try:
        more = moves.mixed(rounds, rng, starts, proposal, order=Order.VALUE)[1].log_weights
    except BudgetSpent:  # the draws have passed all the same
        return window
    return replace(window, log_weights=np.r_[window.log_weights, more])


def _judge(rounds: Rounds, rng: np.random.Generator, settings: Settings, chains: Chains, epoch: Epoch) -> Chains:
    judgement, length = Judgement.of(epoch.window), len(epoch.window)
    hurrying = chains.cheap and chains.short_epochs < _MOST_SHORT_EPOCHS
    if not judgement.faults(settings) or (hurrying and not epoch.probed):
        beyond, tried = reach.probe(rounds, epoch.window)
        judgement, chains = replace(judgement, beyond=beyond), _remember(chains, tried) if tried else chains
    epoch = replace(epoch, probed=True, judge_at=length + max(8, length // 16 * 4))
    if judgement.faults(settings):
        if chains.best is None or judgement.shortfall(settings) <= chains.best.shortfall(settings):
            chains = replace(chains, best=judgement)
        if epoch.burn_in:  # the first draws may still remember the particles
            epoch = replace(epoch, window=epoch.window.without_first(epoch.burn_in), judge_at=length, burn_in=0)
        if hurrying and _stops_short(settings, epoch, judgement):
            return _cut_short(chains, epoch)
        if length >= chains.cap and _worth_extending(settings, chains, epoch, judgement):
            chains = replace(chains, cap=epoch.judge_at)
        return replace(chains, epoch=epoch)
    if not judgement.too_broken:
        judgement = replace(judgement, window=_with_firmer_evidence(rounds, rng, chains, judgement.window))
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


def _only_explores(chains: Chains, epoch: Epoch) -> bool:
    """A rough stand-in, fitted before any chain could reach the tails, is worst there. Its window is not judged."""
    first = not chains.short_epochs and chains.planned == FIRST_LENGTH
    return first and isinstance(epoch.guide, roaming.Roam) and epoch.guide.stand_in.error > _ROUGH


def step(rounds: Rounds, rng: np.random.Generator, settings: Settings, chains: Chains) -> Chains:
    """One transition of every chain, or the change of epoch."""
    epoch = chains.epoch
    assert epoch
    if len(epoch.window) >= chains.cap:
        return epochs.following(rounds, rng, chains, epoch)
    chains = replace(chains, transitions=chains.transitions + 1)
    if epoch.tuning_left and not chains.cheap:
        return tuning.hamiltonian(rounds, rng, chains, epoch)
    left, chains = epoch.tuning_left, _keep(rounds, rng, chains, epoch)
    epoch = chains.epoch
    assert epoch
    if left == 1 and chains.cheap:
        return tuning.review(rounds, rng, chains, epoch)
    if _only_explores(chains, epoch):
        return chains if len(epoch.window) < _EXPLORATION else _cut_short(chains, epoch)
    return (
        _judge(rounds, rng, settings, chains, epoch) if len(epoch.window) >= min(epoch.judge_at, chains.cap) else chains
    )
