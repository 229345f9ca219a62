"""The exact path: every stage runs on the model itself."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._method.evaluation.density import Stage
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.mcmc import adaptation
from steinray._method.mcmc.stage import Verify
from steinray._method.mcmc.state import Chains
from steinray._method.plan import outgrown
from steinray._method.start import multistart, particles
from steinray._method.start.guesses import guessed
from steinray._method.start.multistart import Multistart, Search
from steinray._method.state import State
from steinray._method.transport.ensemble import Ensemble
from steinray._method.transport.stage import Transport
from steinray._settings import Settings
from steinray._types import Array

# An overlap of the Laplace approximation with the posterior. From there up, the chains make as good a start without
# transport, whose every iteration takes two rounds of Hessians.
_GOOD_START = 0.7


class ExactPath:
    """`given` are the user's own particles, and `memory` the job's, in bytes."""

    def __init__(
        self, evaluator: Evaluator, settings: Settings, transport: Transport, given: Array | None, memory: int
    ) -> None:
        self._evaluator, self._settings, self._transport = evaluator, settings, transport
        self._given, self._memory = given, memory
        self._search: Stage[Search] = Multistart(settings.starts or 0)
        self._verify: Stage[Chains] = Verify(settings)

    def advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the current stage, or the hand-over to the next."""
        if state.chains:
            return self._advance_chains(rng, state, state.chains)
        if state.ensemble:
            return self._advance_ensemble(rng, state, state.ensemble)
        if state.plan.search and not (state.search or len(state.optima.x)):
            return replace(
                state, search=multistart.begin(self._evaluator, rng, guessed(self._evaluator, self._settings.guess))
            )
        if state.search and not state.search.finished:
            return replace(state, search=self._search.step(self._evaluator, rng, state.search))
        return self._place_particles(rng, state)

    def _place_particles(self, rng: np.random.Generator, state: State) -> State:
        """Where the user put them, or from the optima's Laplace approximations, or from the prior."""
        evaluator, n, description = self._evaluator, state.particles, self._evaluator.description
        optima, order = state.optima, self._transport.curvature_order(description)
        if self._given is not None:
            points, curvature = particles.given(evaluator, rng, self._given, order)
        elif state.plan.search:
            if state.search:
                found = evaluator.apply([partial(multistart.optima, state.search)])[0]
                optima = replace(found, complete=found.complete and optima.complete)
            evaluator.scale, finite = optima.conditional_sd(), optima.x[:1]
            if state.search and not len(finite):
                finite = state.search.points.x[state.search.points.smooth]
            points, curvature = particles.drawn(evaluator, rng, partial(optima.draw, rng), n, finite, order)
        else:
            points, curvature = particles.drawn(
                evaluator, rng, lambda k: rng.standard_normal((k, description.dimension)), n, optima.x, order
            )
        particles.inspect(evaluator, points, curvature, derivatives=state.search is None)
        self._transport.curvature = curvature
        good = not self._settings.asks_for_transport and optima.overlap(points.x, points.energy) >= _GOOD_START
        ensemble = replace(Ensemble.of(points), needs_transport=not good)
        return replace(state, search=None, optima=optima, ensemble=ensemble)

    def _advance_ensemble(self, rng: np.random.Generator, state: State, ensemble: Ensemble) -> State:
        evaluator, reason = self._evaluator, ensemble.stop_reason(self._settings)
        if not reason:
            return replace(state, ensemble=self._transport.step(evaluator, rng, ensemble))
        if not self._settings.verify:
            return replace(state, stop_reason=reason)
        curvature, optima = self._transport.final_curvature(evaluator, ensemble), state.optima
        chains = adaptation.first_window(
            evaluator, rng, ensemble.points, curvature, ensemble.metric, (optima.x, optima.hessians)
        )
        if state.emulation:  # whose calls can still serve as the nodes of another emulator
            chains = replace(chains, experience=chains.experience.having_tried(state.emulation.calls))
        return replace(state, chains=chains)

    def _advance_chains(self, rng: np.random.Generator, state: State, chains: Chains) -> State:
        if chains.best:
            draws = chains.window.nbytes + chains.best.window.nbytes
            if outgrown(self._settings, state.plan, self._evaluator.description, draws, self._memory):
                return replace(state, stop_reason="memory")
        chains = self._verify.step(self._evaluator, rng, chains)
        return replace(state, chains=chains, stop_reason=chains.stop_reason)
