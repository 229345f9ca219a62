"""Fitting an epoch's proposals: first to the particles, and then to what the last epoch saw."""

from dataclasses import replace

import numpy as np

from steinray._method import mixtures, moves, roaming, stand_in
from steinray._method.chains import CHEAP_TUNING, FIRST_LENGTH, LONGEST_CHEAP, Chains, Epoch
from steinray._method.curvature import Curvature, evaluate, positive, smallest_order
from steinray._method.ensemble import Ensemble
from steinray._method.judging import Window
from steinray._method.linalg import cholesky, covariance, lower_inverse, outlying, tame
from steinray._method.rounds import Rounds
from steinray._method.search import PLAUSIBLE, Optima
from steinray._method.steering import MOST_NODES, Field
from steinray._models.base import Order
from steinray._types import Array

_HOPELESS = 0.1  # a pace
_FAR_APART = 1.2  # an R-hat


def centre_count(n: int, d: int) -> int:
    """How many particles get a Gaussian of their own in the jumps' proposal. Each takes d² numbers."""
    return min(n, 128, 8 * 10**6 // d**2)


def first(rounds: Rounds, rng: np.random.Generator, ensemble: Ensemble, curvature: Curvature, optima: Optima) -> Chains:
    points, (n, d) = ensemble.points, ensemble.points.x.shape
    repaired, metric = positive(rounds, curvature, ensemble.metric)
    chosen = rng.permutation(n)[: centre_count(n, d)]
    centres, precisions = np.r_[points.x[chosen], optima.x], np.r_[repaired.fetch(rounds, chosen), optima.hessians]
    nodes = slice(-max(MOST_NODES, 2 * d), None)
    known = points.x[nodes], points.gradient[nodes]
    chains = _fit(rounds, rng, Chains(points, metric, centres, precisions, *known, points, n >= 2 * d, d**-0.25), None)
    assert chains.epoch
    return replace(chains, epoch=replace(chains.epoch, burn_in=CHEAP_TUNING * chains.cheap))


def _proposal(rounds: Rounds, chains: Chains, positions: Array) -> mixtures.Mixture:
    x = chains.points.x
    proposal = mixtures.proposal(x.mean(0), positions, chains.centres, chains.precisions)
    if not rounds.description.has_prior:
        return proposal
    # Student-t tails reach values that the prior all but forbids, where simulators often hang.
    known, margin = np.r_[x, chains.centres], 3 * np.sqrt(np.diag(positions))
    limits = np.minimum(-PLAUSIBLE, known.min(0) - margin), np.maximum(PLAUSIBLE, known.max(0) + margin)
    return replace(proposal, limits=np.array(limits))


def _epoch(
    proposal: mixtures.Mixture, whitening: moves.Whitening, guide: Field | roaming.Roam | None, positions: Array
) -> Epoch:
    d = len(positions)
    return Epoch(proposal, whitening, guide, np.diag(positions).copy(), np.zeros((2, d)), np.zeros(2), np.zeros(2))


def _fit(rounds: Rounds, rng: np.random.Generator, chains: Chains, past: Window | None) -> Chains:
    points, (n, d) = chains.points, chains.points.x.shape
    positions, gradients = moves.covariances(points)
    kept = tame(chains.slopes @ cholesky(positions))
    if n < 2 * d:  # too few chains to estimate a covariance, so lean on the metric
        weight, root, past = d / (n + d), lower_inverse(cholesky(chains.metric)), None
        positions = (1 - weight) * positions + weight * root.T @ root
        gradients = (1 - weight) * gradients + weight * chains.metric
    whitening = moves.Whitening.balancing(points.x.mean(0), positions, gradients)
    proposal = _proposal(rounds, chains, positions)
    if past:
        proposal = proposal.refitted(rng, np.concatenate(past.x))
    steering = (
        Field.through(whitening.whiten(chains.nodes[kept]), chains.slopes[kept] @ whitening.factor)
        if chains.cheap
        else None
    )
    return replace(chains, epoch=_epoch(proposal, whitening, steering, positions))


def on_stand_in(rounds: Rounds, rng: np.random.Generator, chains: Chains, last: Epoch) -> Chains | None:
    """An epoch that roams, if the points seen so far give a stand-in that is good enough. It costs no round."""
    points, positions = chains.points, covariance(chains.points.x)
    nodes = stand_in.choose_nodes(rng, chains.seen, points, last.whitening)
    proposal = _proposal(rounds, chains, positions)
    roam = roaming.fit(rounds, rng, nodes, points.x, proposal, last.whitening, chains.steered_pace)
    if roam is None:
        return None
    return replace(chains, seen=nodes, epoch=_epoch(roam.proposal, roam.whitening, roam, positions))


def _frontier(rng: np.random.Generator, epoch: Epoch, count: int) -> Array:
    """States of the window that lie far from the centre and from each other.

    The particles seldom reach a long tail. Gradients and Gaussians at its frontier let the chains fill it quickly,
    where otherwise a window could pass with a sd that is still too small.
    """
    states = np.concatenate(epoch.window.x)
    return outlying(states[rng.permutation(len(states))[:20_000]], min(count, 64))


def _needs_true_gradients(chains: Chains, epoch: Epoch) -> bool:
    stuck = (epoch.accepted / np.maximum(epoch.proposed, 1)).max() < 0.4
    lost = isinstance(epoch.guide, roaming.Roam) and chains.best is not None and chains.best.rhat.max() > _FAR_APART
    if chains.planned == FIRST_LENGTH:
        return bool(stuck and chains.steered_pace < _HOPELESS)
    return bool(stuck or lost or chains.planned >= LONGEST_CHEAP)


def following(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    if not chains.cheap:
        return _fit(rounds, rng, replace(chains, planned=2 * chains.planned, cap=2 * chains.planned), epoch.window)
    (n, d), description = chains.points.x.shape, rounds.description
    cheap = not _needs_true_gradients(chains, epoch)
    planned = 2 * (chains.planned if cheap else FIRST_LENGTH)
    if epoch.stops_short:  # it needs proposals that reach further, not a longer window
        cheap, planned = True, chains.planned
    chains = replace(chains, cheap=cheap, planned=planned, cap=planned)
    if cheap and isinstance(epoch.guide, roaming.Roam) and (roamer := on_stand_in(rounds, rng, chains, epoch)):
        return roamer
    x = np.r_[chains.points.x, _frontier(rng, epoch, n // 2)]
    if description.calls(Order.CURVATURE) == description.calls(Order.GRADIENT) and (count := centre_count(n, d)):
        fresh, curvature = evaluate(rounds, x, smallest_order(description))
        rows = np.flatnonzero(fresh.smooth)[-count:]
        if len(rows):
            precisions = positive(rounds, curvature.take(rows), chains.metric)[0].fetch(rounds, np.arange(len(rows)))
            older = slice(len(rows), None)  # the optima come last, and so stay
            centres, precisions = np.r_[x[rows], chains.centres[older]], np.r_[precisions, chains.precisions[older]]
            chains = replace(chains, centres=centres, precisions=precisions)
    else:
        fresh = rounds.points(x, Order.GRADIENT)
    known = {node.tobytes() for node in chains.nodes}
    new = [i for i in np.unique(x, axis=0, return_index=True)[1] if fresh.smooth[i] and x[i].tobytes() not in known]
    latest, current = slice(-max(MOST_NODES, 2 * d), None), fresh.take(np.arange(n))
    chains = replace(
        chains,
        points=chains.points.accept(np.isfinite(current.energy), current),
        nodes=np.r_[chains.nodes, fresh.x[new]][latest],
        slopes=np.r_[chains.slopes, fresh.gradient[new]][latest],
        roaming_pace=0.0,
    )
    return _fit(rounds, rng, chains, epoch.window)
