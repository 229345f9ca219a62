"""Fitting an epoch's proposals: first to the particles, and then to what the last epoch saw."""

from dataclasses import replace

import numpy as np

from steinray._method import mixtures, moves
from steinray._method.chains import FIRST_LENGTH, Chains, Epoch
from steinray._method.curvature import Curvature, evaluate, positive, smallest_order
from steinray._method.ensemble import Ensemble
from steinray._method.judging import Window
from steinray._method.linalg import cholesky, covariance, dot, lower_inverse
from steinray._method.rounds import Rounds
from steinray._method.search import Optima
from steinray._method.steering import MOST_NODES, Field
from steinray._models.base import Order
from steinray._types import Array

_PRIOR_SDS = 6
_WILD = 6  # times the upper quartile of the gradients' sizes


def centre_count(n: int, d: int) -> int:
    """How many particles get a Gaussian of their own in the jumps' proposal. Each takes d² numbers."""
    return min(n, 128, 8 * 10**6 // d**2)


def first(rounds: Rounds, rng: np.random.Generator, ensemble: Ensemble, curvature: Curvature, optima: Optima) -> Chains:
    points, (n, d) = ensemble.points, ensemble.points.x.shape
    repaired, metric = positive(rounds, curvature, ensemble.metric)
    chosen = rng.permutation(n)[: centre_count(n, d)]
    centres, precisions = np.r_[points.x[chosen], optima.x], np.r_[repaired.fetch(rounds, chosen), optima.hessians]
    nodes = slice(-max(MOST_NODES, 2 * d), None)
    chains = Chains(points, metric, centres, precisions, points.x[nodes], points.gradient[nodes], n >= 2 * d, d**-0.25)
    return _fit(rounds, rng, chains, None)


def _tame(gradients: Array) -> Array:
    """Which gradients are not far larger than most. One from beside a pole would spoil the field everywhere."""
    size = np.linalg.norm(gradients, axis=1)
    return ~(size > _WILD * np.quantile(size, 0.75))


def _fit(rounds: Rounds, rng: np.random.Generator, chains: Chains, past: Window | None) -> Chains:
    points, (n, d) = chains.points, chains.points.x.shape
    mean, positions = points.x.mean(0), covariance(points.x)
    root = cholesky(positions)
    gradients, tame = covariance(points.gradient[_tame(points.gradient @ root)]), _tame(chains.slopes @ root)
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
    steering = (
        Field.through(whitening.whiten(chains.nodes[tame]), chains.slopes[tame] @ whitening.factor)
        if chains.cheap
        else None
    )
    epoch = Epoch(proposal, whitening, steering, np.diag(positions).copy(), np.zeros((2, d)), np.zeros(2), np.zeros(2))
    return replace(chains, epoch=epoch)


def _frontier(rng: np.random.Generator, epoch: Epoch, count: int) -> Array:
    """States of the window that lie far from the centre and from each other.

    The particles seldom reach a long tail. Gradients and Gaussians at its frontier let the chains fill it quickly,
    where otherwise a window could pass with a sd that is still too small.
    """
    states = np.concatenate(epoch.window.x)
    states = states[rng.permutation(len(states))[:20_000]]
    z = (states - states.mean(0)) / np.maximum(states.std(0), 1e-300)
    gap, chosen = dot(z, z), []
    for _ in range(min(count, 64)):
        chosen.append(gap.argmax())
        gap = np.minimum(gap, dot(z - z[chosen[-1]], z - z[chosen[-1]]))
    return states[chosen]


def following(rounds: Rounds, rng: np.random.Generator, chains: Chains, epoch: Epoch) -> Chains:
    if not chains.cheap:
        return _fit(rounds, rng, replace(chains, planned=2 * chains.planned, cap=2 * chains.planned), epoch.window)
    (n, d), description = chains.points.x.shape, rounds.description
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
    stuck = (epoch.accepted / np.maximum(epoch.proposed, 1)).max() < 0.4
    cheap = not (chains.planned >= 256 or (chains.planned >= 64 and stuck))
    planned = 2 * (chains.planned if cheap else FIRST_LENGTH)
    chains = replace(
        chains,
        points=chains.points.accept(np.isfinite(current.energy), current),
        nodes=np.r_[chains.nodes, fresh.x[new]][latest],
        slopes=np.r_[chains.slopes, fresh.gradient[new]][latest],
        cheap=cheap,
        planned=planned,
        cap=planned,
    )
    return _fit(rounds, rng, chains, epoch.window)
