"""Fresh calls bound the error of every mean and sd that the groups' emulators give together.

A call has shared coordinates φ from the draws, and puts each group at a probe of its own, chosen from weighted
candidates that reach far into its tails. With p̂ the emulated density of a block given φ, and p the true one on the same
scale, the probe gives an unbiased estimate e of ∫ (p − p̂). To first order, the mean of a standardised quantity f is
then wrong by at most E |Σ e| |E(f | φ)|, through φ, and if f is a group's own, by E |e| |f| more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from steinray._method.evaluation.density import PLAUSIBLE_PRIOR_SDS
from steinray._method.numerics.linalg import TINY, dot
from steinray._method.population.blocks import Blocks
from steinray._method.population.moves import Sampler
from steinray._method.population.proposals import WIDENINGS, BlockProposal
from steinray._models.base import Points
from steinray._records import record
from steinray._types import Array


@dataclass(frozen=True)
class Probes:
    """For n calls. An influence is |f| or |f² − 1|/2, for each coordinate f and for each value."""

    x: Array  # (n, d)
    weight: Array  # (n,): of each call's φ
    log_scale: Array  # (n, G): e is exp(log_scale − U) less exp(log_scale − Û), for the group's part of each
    emulated: Array  # (n, G): that part of Û
    through_shared: Array  # (n, 4, d): each influence, as expected given φ
    at_probe: Array  # (n, 4, G, k)

    def put(self, rows: Array, new: "Probes") -> "Probes":
        arrays = [array.copy() for array in vars(self).values()]
        for array, replacement in zip(arrays, vars(new).values(), strict=True):
            array[rows] = replacement
        return Probes(*arrays)


@record("population_check")
class Outcome:
    bound: float  # of the error of every mean, in sds, and of the relative error of every sd
    misplaced: float  # the mean error in the logarithm of the density
    unseen: float  # the true mass that lies where the emulator has next to none
    calls: int
    log_ratio: float  # of the true evidence to the emulator's
    log_ratio_error: float


_MOST_KURTOSIS = 17  # past it, 4,000 draws leave a sd uncertain by over 3%, and the verdict warns of that


class _Influences:
    """A quantity with a long tail is judged on a logarithmic scale, since no draws could give its own sd."""

    def __init__(self, x: Array, values: Array) -> None:
        draws = np.stack([x, values], 1)
        low, self._median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        squares, self._spread = (draws - draws.mean(0)) ** 2, high - low + TINY
        self._heavy = ~((squares**2).mean(0) < _MOST_KURTOSIS * squares.mean(0) ** 2)
        self._mean, self._sd = self._tamed(draws).mean(0), self._tamed(draws).std(0) + TINY

    def _tamed(self, quantities: Array) -> Array:
        return np.where(self._heavy, np.arcsinh((quantities - self._median) / self._spread), quantities)

    def signed(self, x: Array, values: Array) -> Array:
        """(n, 4, d)."""
        f = (self._tamed(np.stack([x, values], 1)) - self._mean) / self._sd
        return np.nan_to_num(np.concatenate([f, (f**2 - 1) / 2], 1), posinf=0, neginf=0)


def _systematic(rng: np.random.Generator, chance: Array, count: int) -> Array:
    return np.searchsorted(np.cumsum(chance), (rng.random() + np.arange(count)) / count).clip(max=len(chance) - 1)


_CANDIDATES = 48
_HARMFUL_CUT = 0.01  # an error in a mean or a sd, which is a fifth of what a check allows
_FLATTENING = 0.1  # a power, which keeps the probes of the gaps off places where the emulator rules the data out


def choose(sampler: Sampler, rng: np.random.Generator, draws: Array, count: int, *, bold: bool = True) -> Probes:
    """Unless `bold`, every probe is a draw itself, where the model is least likely to fail."""
    blocks, own = sampler.blocks, sampler.blocks.own
    influences = _Influences(draws, values := blocks.prior.to_user(draws))
    furthest = abs(influences.signed(draws, values)[:, :, blocks.shared]).max((1, 2), initial=1)
    order = np.argsort(furthest, kind="stable")
    chance = (1 + furthest[order] / furthest.mean()) / (2 * len(draws))
    rows = _systematic(rng, chance, count)
    x, weight = draws[order[rows]], 1 / (len(draws) * chance[rows])

    # The draw itself is a candidate, so the weights are right even where the proposal is poor.
    proposal = BlockProposal.given(blocks, x, sampler.tuning.anchors)
    others = (proposal.draw(rng, WIDENINGS[i % len(WIDENINGS)]) for i in range(_CANDIDATES * bold))
    z = np.array([x[:, own], *others])
    limit = np.maximum(PLAUSIBLE_PRIOR_SDS, abs(draws[:, own]).max(0))
    (unbarred, barrier, gap), signed = np.empty((3, *z.shape[:3])), np.empty((len(z), count, 4, *own.shape))
    for i, candidate in enumerate(z):
        found = sampler.emulator.at(values := blocks.prior.to_user(point := blocks.with_own(x, candidate)))
        unbarred[i] = blocks.misfits(values, found.predicted) + dot(candidate, candidate) / 2
        barrier[i], gap[i] = found.barrier, found.gap
        signed[i] = influences.signed(point, values)[:, :, own]
    energy, unbarred = (np.where(np.isnan(each), np.inf, each) for each in (unbarred + barrier, unbarred))
    log_proposed = np.array([proposal.widened_log_density(each) for each in z])
    log_scale = -log_proposed - logsumexp(-energy - log_proposed, 0)
    share = np.exp(log_scale - energy)

    # A quarter each go where an error does most harm, to the tails, and to the gaps between the nodes there. Those
    # would never go where the emulator wrongly sees no mass, so the rest go to gaps whatever it says of them.
    harm, callable_ = np.maximum(1, abs(signed).max((2, 4))), (abs(z) <= limit).all(3)
    tempered, gap = softmax(-energy / 3 - log_proposed, 0) * harm, np.nan_to_num(gap) ** 2
    parts = [share * harm, tempered, tempered**_FLATTENING * gap, np.minimum(gap, np.quantile(gap, 0.8, axis=0))]
    chance = np.mean([(part * callable_ + TINY) / (part * callable_ + TINY).sum(0) for part in parts], 0)
    # Up to as many again go where the barrier cuts off a tail that the trend expects, as it will in one of many groups.
    cut_off = np.maximum(np.exp(np.minimum(log_scale - unbarred, 0)) - share, 0) * harm * callable_
    chance += cut_off / np.maximum(_HARMFUL_CUT, cut_off.sum(0))
    chance /= chance.sum(0)
    chosen = (np.log(chance) + rng.gumbel(size=chance.shape)).argmax(0), *np.indices(chance.shape[1:])
    through_shared = influences.signed(x, blocks.prior.to_user(x))
    through_shared[:, :, own] = np.einsum("cng,cnqgk->nqgk", share, signed)
    at_probe = abs(signed.swapaxes(2, 3)[chosen]).swapaxes(1, 2)
    scale = (log_scale - np.log(chance))[chosen]
    return Probes(blocks.with_own(x, z[chosen]), weight, scale, energy[chosen], abs(through_shared), at_probe)


_FIRST_RISK = 0.01  # that the bound is too low by chance. Try j takes 1/j² of it
_LARGEST_LOG_RATIO = 50  # keeps a hopeless bound finite
_UNSEEN = 10  # times the emulated density


def outcome_of(blocks: Blocks, probes: Probes, calls: Points, tries: int) -> Outcome:
    """`tries` counts this check, and those that failed before it."""
    z, n = probes.x[:, blocks.own], len(calls)
    energy = blocks.misfits(calls.values, calls.predicted) + dot(z, z) / 2
    true, emulated = (
        np.exp(np.minimum(probes.log_scale - each, _LARGEST_LOG_RATIO)) for each in (energy, probes.emulated)
    )
    errors = probes.weight[:, None] * (true - emulated)
    total = errors.sum(1)
    terms = abs(total)[:, None, None] * probes.through_shared
    terms[:, :, blocks.own] += abs(errors)[:, None, :, None] * probes.at_probe
    terms = np.c_[abs(total), terms.reshape(n, -1)]
    bounds = terms.mean(0) + stdtrit(n - 1, 1 - _FIRST_RISK / tries**2) * terms.std(0, ddof=1) / np.sqrt(n)
    # A lost share of the mass makes every other error count for more.
    bound = bounds[1:].max() / max(1 - bounds[0], 0.5) if bounds[0] < 1 else bounds.max()
    unseen = probes.weight @ np.maximum(0, true - _UNSEEN * emulated).sum(1) / n
    return Outcome(
        float(np.nan_to_num(bound, nan=np.inf)),
        float(abs(total).mean()),
        float(unseen),
        n,
        float(total.mean()),
        float(total.std(ddof=1) / n**0.5),
    )


_EVIDENCE_DRAWS, _EVIDENCE_CANDIDATES = 512, 16


def shared_proposals(sampler: Sampler, rng: np.random.Generator) -> Array:
    """Points whose φ is proposed independently."""
    x = np.zeros((_EVIDENCE_DRAWS, len(sampler.blocks.is_own)))
    if reference := sampler.tuning.reference:
        x[:, sampler.blocks.shared] = reference.draw(rng, _EVIDENCE_DRAWS)
    return x


def log_weights(sampler: Sampler, rng: np.random.Generator, x: Array, *, are_draws: bool = False) -> Array:
    """Of the emulator's evidence, at the φ of each point. Each block is integrated out by sampling.

    If the points `are_draws` of the emulator, their own blocks are among the candidates.
    """
    blocks, tuning, shared, outer = sampler.blocks, sampler.tuning, x[:, sampler.blocks.shared], np.zeros(len(x))
    if tuning.reference:
        outer = -tuning.reference.log_density(shared) - (shared**2 + np.log(2 * np.pi)).sum(1) / 2
    proposal = BlockProposal.given(blocks, x, tuning.anchors)
    own = (x[:, blocks.own] if are_draws and not i else proposal.draw(rng) for i in range(_EVIDENCE_CANDIDATES))
    inner = [-sampler.at(blocks.with_own(x, z)).energy - proposal.log_density(z) for z in own]
    return np.asarray(outer + (logsumexp(inner, 0) - np.log(_EVIDENCE_CANDIDATES)).sum(1))
