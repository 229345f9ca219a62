"""Verify: the particles become Markov chains, which run in epochs until a window of their draws passes.

An epoch fits the proposals, freezes them, and keeps a window. Its first few transitions tune the mix of moves.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from steinray._method import mixtures, moves
from steinray._method.curvature import Curvature, positive
from steinray._method.ensemble import Ensemble
from steinray._method.judging import Judgement, Window
from steinray._method.linalg import cholesky, covariance, lower_inverse
from steinray._method.rounds import Rounds
from steinray._method.search import Optima
from steinray._method.steering import MOST_NODES, Field
from steinray._models.base import Order, Points
from steinray._settings import Settings
from steinray._types import Array

FIRST_JUDGEMENT = 16
_FIRST_CAP = 32
_PRIOR_SDS = 6
_NARROWLY = 1.4
_BURN_IN = 4
_CHEAP_TUNING, _HAMILTONIAN_TUNING = 4, 8
_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass(frozen=True)
class Epoch:
    proposal: mixtures.Mixture
    whitening: moves.Whitening
    steering: Field | None  # None once true gradients have taken over
    variance: Array  # (d,)
    # From the tuning, for jumps and for steered moves:
    moved: Array  # (2, d): sums of squared displacements
    proposed: Array  # (2,)
    accepted: Array  # (2,)
    tuned: int = 0
    window: Window = field(default_factory=Window)
    judge_at: int = FIRST_JUDGEMENT

    @property
    def tuning_left(self) -> int:
        return (_CHEAP_TUNING if self.steering else _HAMILTONIAN_TUNING) - self.tuned

    @property
    def share(self) -> float:
        """The share of jumps that moves the slowest parameter furthest."""
        jumps, steered = self.moved / np.maximum(self.proposed, 1)[:, None] / self.variance
        return float(_SHARES[np.argmax([(share * jumps + (1 - share) * steered).min() for share in _SHARES])])


@dataclass(frozen=True)
class Chains:
    points: Points
    metric: Array
    centres: Array  # of the jumps' local Gaussians
    precisions: Array
    nodes: Array  # where the gradient is known
    slopes: Array
    cheap: bool
    step: float  # of HMC
    planned: int = _FIRST_CAP  # the length of this epoch's window
    cap: int = _FIRST_CAP  # that length, as extended or cut short
    epoch: Epoch | None = None
    transitions: int = 0
    best: Judgement | None = None
    broken_epochs: int = 0  # those in which only the failed calls stood in the way
    stop_reason: str | None = None

    @property
    def rounds_per_transition(self) -> int:
        return 1 if self.cheap else 1 + moves.leapfrog_steps(self.step)


def centre_count(n: int, d: int) -> int:
    """How many particles get a Gaussian of their own in the jumps' proposal. Each takes d² numbers."""
    return min(n, 128, 8 * 10**6 // d**2)


def begin(rounds: Rounds, rng: np.random.Generator, ensemble: Ensemble, curvature: Curvature, optima: Optima) -> Chains:
    points, (n, d) = ensemble.points, ensemble.points.x.shape
    repaired, metric = positive(rounds, curvature, ensemble.metric)
    chosen = rng.permutation(n)[: centre_count(n, d)]
    centres, precisions = np.r_[points.x[chosen], optima.x], np.r_[repaired.fetch(rounds, chosen), optima.hessians]
    nodes = slice(-max(MOST_NODES, 2 * d), None)
    chains = Chains(points, metric, centres, precisions, points.x[nodes], points.gradient[nodes], n >= 2 * d, d**-0.25)
    return _fit(rounds, rng, chains, None)


def _fit(rounds: Rounds, rng: np.random.Generator, chains: Chains, past: Window | None) -> Chains:
    points, (n, d) = chains.points, chains.points.x.shape
    mean, positions, gradients = points.x.mean(0), covariance(points.x), covariance(points.gradient)
    if n < 2 * d:  # too few chains to estimate a covariance, so lean on the metric
        weight, root, past = d / (n + d), lower_inverse(cholesky(chains.metric)), None
        positions = (1 - weight) * positions + weight * root.T @ root
        gradients = (1 - weight) * gradients + weight * chains.metric
    whitening = moves.Whitening.balancing(mean, positions, gradients)
    states = np.concatenate(past.x) if past else None
    proposal = mixtures.proposal(rng, mean, positions, chains.centres, chains.precisions, states)
    if rounds.description.has_prior:
        # Student-t tails reach values that the prior all but forbids, where simulators often hang.
        known, margin = np.r_[points.x, chains.centres], 3 * np.sqrt(np.diag(positions))
        limits = np.minimum(-_PRIOR_SDS, known.min(0) - margin), np.maximum(_PRIOR_SDS, known.max(0) + margin)
        proposal = replace(proposal, limits=np.array(limits))
    steering = Field.through(whitening.whiten(chains.nodes), chains.slopes @ whitening.factor) if chains.cheap else None
    epoch = Epoch(proposal, whitening, steering, np.diag(positions).copy(), np.zeros((2, d)), np.zeros(2), np.zeros(2))
    return replace(chains, epoch=epoch)


def _next_epoch(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    if not chains.cheap:
        return _fit(rounds, rng, replace(chains, planned=2 * chains.planned, cap=2 * chains.planned), epoch.window)
    fresh = rounds.points(chains.points.x, Order.GRADIENT)
    known = {node.tobytes() for node in chains.nodes}
    new = fresh.smooth & np.array([x.tobytes() not in known for x in fresh.x])
    latest = slice(-max(MOST_NODES, 2 * fresh.x.shape[1]), None)
    stuck = (epoch.accepted / np.maximum(epoch.proposed, 1)).max() < 0.4
    cheap = not (chains.planned >= 256 or (chains.planned >= 64 and stuck))
    planned = 2 * (chains.planned if cheap else _FIRST_CAP)
    chains = replace(
        chains,
        points=chains.points.accept(np.isfinite(fresh.energy), fresh),
        nodes=np.r_[chains.nodes, fresh.x[new]][latest],
        slopes=np.r_[chains.slopes, fresh.gradient[new]][latest],
        cheap=cheap,
        planned=planned,
        cap=planned,
    )
    return _fit(rounds, rng, chains, epoch.window)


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
        return _next_epoch(rounds, rng, chains, epoch)
    chains = replace(chains, transitions=chains.transitions + 1)
    if epoch.tuning_left and not chains.cheap:
        return _adapt_step(rounds, rng, chains, epoch)
    points, epoch = _keep(rounds, rng, chains, epoch)
    chains = replace(chains, points=points, epoch=epoch)
    return _judge(settings, chains, epoch) if len(epoch.window) >= min(epoch.judge_at, chains.cap) else chains
