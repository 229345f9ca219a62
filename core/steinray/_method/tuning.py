"""What an epoch learns from its first transitions: the mix of moves, the size of steps, and whether to roam."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._method import diagnostics, epochs, moves, roaming, slides
from steinray._method.chains import FIRST_JUDGEMENT, Chains, Epoch
from steinray._method.linalg import dot
from steinray._method.rounds import Rounds
from steinray._models.base import Points
from steinray._types import Array

_BRISK, _FAIR = 0.7, 0.5  # paces
_NORMAL = 0.3  # the sd of U about that of a normal law


def hamiltonian(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    """Adapts the step. Given enough chains, their states so far also refit the whitening, and at last the slides."""
    points, chance = moves.hamiltonian(rounds, rng, chains.points, epoch.whitening, chains.step)
    (n, d), seen = points.x.shape, Points.concatenate([chains.seen, points]) if epoch.tuned else points
    epoch = replace(epoch, tuned=epoch.tuned + 1)
    if n >= 2 * d and not epoch.tuning_left:
        paces = diagnostics.by_parameter(diagnostics.pace, seen.x.reshape(-1, n, d))
        epoch = replace(epoch, slides=slides.fit(seen, np.nan_to_num(paces)))
    elif n >= 2 * d and epoch.tuned % 4 == 0:
        epoch = replace(epoch, whitening=moves.Whitening.of(seen))
    step = moves.adapted(chains.step, chance)
    return replace(chains, points=points, step=step, seen=seen if epoch.tuning_left else points, epoch=epoch)


def learn_share(epoch: Epoch, transition: moves.Transition, displacement: Array) -> Epoch:
    kinds = 1.0 * np.array([transition.jumped, ~transition.jumped])
    return replace(
        epoch,
        moved=epoch.moved + kinds @ displacement**2,
        proposed=epoch.proposed + kinds.sum(1),
        accepted=epoch.accepted + kinds @ transition.accepted,
        guided=(*epoch.guided, ~transition.jumped),
        tuned=epoch.tuned + 1,
    )


def _skewed(points: Points, epoch: Epoch) -> bool:
    """A simulator's posterior is not normal. Steering then falters in tails that a few transitions do not reach."""
    z = epoch.whitening.whiten(points.x)
    by_chance = 1.5 * np.sqrt(z.shape[1] / len(z))  # from the error in the mean
    return bool(points.predicted.shape[1] and np.std(points.energy - dot(z, z) / 2) > max(_NORMAL, by_chance))


def review(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    """After an epoch's tuning: where the guided moves are slow, a stand-in may take over, or a better one."""
    of_guided = partial(diagnostics.pace, counted=np.array(epoch.guided[1:]).T)
    paces = diagnostics.by_parameter(of_guided, np.array(epoch.window.x[-epoch.tuned :]))
    pace = float(np.nan_to_num(paces).min())
    if isinstance(epoch.guide, roaming.Roam):
        wanted = 1.1 * chains.roaming_pace < pace < _BRISK
        chains = replace(chains, roaming_pace=pace)
    else:
        wanted, chains = pace < _BRISK or _skewed(chains.points, epoch), replace(chains, steered_pace=pace)
    roamer = epochs.on_stand_in(rounds, rng, chains, epoch) if wanted else None
    if roamer and roamer.epoch and chains.steered_pace > _FAIR and len(epoch.window) <= FIRST_JUDGEMENT // 2:
        return replace(roamer, epoch=replace(roamer.epoch, window=epoch.window, burn_in=len(epoch.window)))
    return roamer or chains
