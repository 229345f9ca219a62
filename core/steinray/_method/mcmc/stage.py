"""The verify stage. Each step asks the schedule what to do, and does it."""

from dataclasses import dataclass, replace
from typing import assert_never

import numpy as np

from steinray._diagnostics import evidence
from steinray._method.evaluation.density import ShardedDensity
from steinray._method.evaluation.evaluator import BudgetSpent
from steinray._method.mcmc import adaptation, checking, tuning
from steinray._method.mcmc.coordinates.mapped import through
from steinray._method.mcmc.moves.base import MetropolisHastings
from steinray._method.mcmc.moves.independence import Independence
from steinray._method.mcmc.moves.shared_round import SharedRound
from steinray._method.mcmc.schedule import Continue, Extend, Measure, Refit, Stop, Switch, decide
from steinray._method.mcmc.state import Chains
from steinray._models.base import Order
from steinray._settings import Settings


@dataclass(frozen=True)
class Verify:
    """The chains, as a `Stage`."""

    settings: Settings

    def step(self, density: ShardedDensity, rng: np.random.Generator, chains: Chains) -> Chains:
        """One transition of every chain, or the beginning of a window."""
        decision = decide(chains.schedule, chains.facts(density.description))
        chains = chains.scheduled(finding=None)
        match decision:
            case Continue():
                chains = self._measured(density, transition(density, rng, chains), decision.measure)
                ends = isinstance(decide(chains.schedule, chains.facts(density.description)), Stop)
                return self.step(density, rng, chains) if ends else chains
            case Extend():
                return self.step(density, rng, chains.scheduled(limit=decision.limit))
            case Refit():
                return adaptation.refit(density, rng, chains, decision)
            case Switch():
                return adaptation.switch(density, rng, chains, decision)
            case Stop():
                chains = _with_firmer_evidence(density, rng, chains) if decision.reason == "verified" else chains
                return replace(chains, stop_reason=decision.reason)
            case _:
                assert_never(decision)

    def _measured(self, density: ShardedDensity, chains: Chains, measure: Measure | None) -> Chains:
        if measure is None:
            return chains
        if measure is Measure.MIXING:
            return tuning.measure_mixing(chains)
        probe_tails = measure is Measure.CONVERGENCE_AND_TAILS
        return checking.check_window(density, self.settings, chains, probe_tails=probe_tails)


def transition(density: ShardedDensity, rng: np.random.Generator, chains: Chains) -> Chains:
    """Moves every chain: by one shared round of the Metropolis-Hastings moves, and then by each other move in turn."""
    chains, cheap = replace(chains, transitions=chains.transitions + 1), chains.schedule.cheap
    if chains.tuning_left and not cheap:
        return tuning.tune_hmc(density, rng, chains)
    if chains.schedule.burn_in and not chains.tuning_left:
        # The moves were fitted to where the chains began, so their first draws are not the posterior's.
        chains = replace(chains, window=chains.window.without_first(chains.schedule.burn_in)).scheduled(burn_in=0)
    kernel, before, warped, divergent = chains.kernel, density.tally, through(chains.warp, density), 0
    local = [move for move in kernel.moves if isinstance(move, MetropolisHastings)]
    order = Order.VALUE if cheap else Order.GRADIENT
    shared = SharedRound(kernel.independence, local, tuning.independence_share(chains), order)
    points, info = shared.step(warped, rng, chains.points)
    if cheap:
        chains = replace(chains, experience=chains.experience.having_tried(info.trial))
    if chains.tuning_left:
        chains = replace(chains, tuning=tuning.observe(chains.tuning, info, points.x - chains.points.x))
    for move in kernel.moves:
        if not isinstance(move, MetropolisHastings):
            points, own = move.step(warped, rng, points)
            divergent += own.divergent
    window = chains.window.with_draw(points, before, density.tally, info.log_weights, divergent)
    return replace(chains, points=points, window=window)


_FIRM_EVIDENCE = 0.033  # a standard error of the log evidence: three of them are a tenth
_MORE_PROPOSALS = 768  # enough to reach it if the weights' sd is under their mean


def _with_firmer_evidence(density: ShardedDensity, rng: np.random.Generator, chains: Chains) -> Chains:
    """The evidence comes from independence proposals, and few are made beside delayed acceptance.

    Where they leave an inverse problem's evidence vague, one round adds more.
    """
    assert chains.best
    window = chains.best.window
    if not (density.description.has_prior and chains.kernel.delayed_acceptance):
        return chains
    if (found := evidence.estimate(window.log_weights)) and found.error <= _FIRM_EVIDENCE:
        return chains
    independence = Independence(chains.kernel.independence.mixture.refitted(rng, np.concatenate(window.x)))
    starts = chains.points.take(np.arange(_MORE_PROPOSALS) % len(chains.points))
    try:
        more = SharedRound(independence, order=Order.VALUE).step(density, rng, starts)[1].log_weights
    except BudgetSpent:  # the draws have passed all the same
        return chains
    window = replace(window, log_weights=np.r_[window.log_weights, more])
    return replace(chains, best=replace(chains.best, window=window))
