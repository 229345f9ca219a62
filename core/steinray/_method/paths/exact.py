"""The exact path: every stage runs on the model itself."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._method import inspection, tempering
from steinray._method.evaluation.curvature import evaluate
from steinray._method.evaluation.density import Stage
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.mcmc import adaptation
from steinray._method.mcmc.modes import Modes
from steinray._method.mcmc.schedule import Check
from steinray._method.mcmc.stage import Verify
from steinray._method.mcmc.state import Chains
from steinray._method.optima import Optima
from steinray._method.paths import restart
from steinray._method.plan import outgrown
from steinray._method.start import multistart, particles
from steinray._method.start.multistart import Multistart, Search
from steinray._method.state import State
from steinray._method.tempering import Tempering
from steinray._method.transport.ensemble import Ensemble
from steinray._method.transport.stage import Transport
from steinray._models.base import Order, Points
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
        if state.tempering:
            return self._advance_tempering(rng, state, state.tempering)
        if len(state.inspection.stepped) and state.emulation:  # whose search has shown it
            return self._tempering(rng, state, state.emulation.calls)
        if state.plan.search and not (state.search or len(state.optima.x)):
            return self._begin_search(rng, state)
        if state.search and not state.search.finished:
            search = self._search.step(self._evaluator, rng, state.search)
            return restart.with_circles_turned(self._evaluator, replace(state, search=search), search.best_optimum)
        return self._place_particles(rng, state)

    def _begin_search(self, rng: np.random.Generator, state: State) -> State:
        """Steps are looked for at once, since the starts would stall on their edges and take each for an optimum."""
        evaluator = self._evaluator
        search = multistart.begin(evaluator, rng, restart.first_points(evaluator, self._settings, state))
        if evaluator.description.has_prior:
            best, suspects = (
                search.points.x[search.points.energy.argmin()],
                inspection.without_slope(evaluator, search.points),
            )
            # So far from the best fit, a parameter that has no effect may only be masked by the others.
            if len((found := inspection.inspected(evaluator, state.inspection, best, suspects, repeat=False)).stepped):
                return self._tempering(
                    rng, replace(state, inspection=replace(state.inspection, stepped=found.stepped)), search.points
                )
        return replace(state, search=search)

    def _place_particles(self, rng: np.random.Generator, state: State) -> State:
        """Where the user put them, or from the optima's Laplace approximations, or from the prior."""
        evaluator, n, description = self._evaluator, state.particles, self._evaluator.description
        optima, order = state.optima, self._transport.curvature_order(description)
        if self._given is not None:
            points, curvature = particles.given(evaluator, rng, self._given, order)
        elif state.plan.search:
            if state.search:
                found = evaluator.apply([partial(multistart.optima, state.search, trusts_guesses=not state.restarts)])[
                    0
                ]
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
        # Transport moves no mass from one mode to another, and its affine step would drag each towards the rest.
        found = self._inspected(state, optima, points)
        if len(found.stepped) and description.has_prior and state.plan.search:
            return self._tempering(rng, replace(state, inspection=found), points)
        needless = len(found.stepped) or Modes.among(optima) or optima.overlap(points.x, points.energy) >= _GOOD_START
        ensemble = replace(Ensemble.of(points), needs_transport=self._settings.asks_for_transport or not needless)
        return replace(state, search=None, optima=optima, ensemble=ensemble, inspection=found)

    def _tempering(self, rng: np.random.Generator, state: State, finite: Points) -> State:
        """A search follows slopes, so what it found of a stepped model cannot be trusted."""
        self._evaluator.scale, optima = None, Optima.none(self._evaluator.description)
        begun = tempering.begin(self._evaluator, rng, state.particles, finite)
        return replace(state, search=None, optima=optima, tempering=begun)

    def _advance_tempering(self, rng: np.random.Generator, state: State, reached: Tempering) -> State:
        if not reached.finished:
            return replace(state, tempering=tempering.step(self._evaluator, rng, reached))
        x = np.resize(
            rng.permutation(np.unique(reached.points.x, axis=0)), (state.particles, reached.points.x.shape[1])
        )
        order = self._transport.curvature_order(self._evaluator.description)
        points, self._transport.curvature = evaluate(self._evaluator, x, order)
        ensemble = replace(Ensemble.of(points), needs_transport=self._settings.asks_for_transport)
        return replace(state, tempering=None, ensemble=ensemble)

    def _inspected(self, state: State, optima: Optima, points: Points) -> inspection.Inspection:
        """A random model is suspected only where it would show: in differences that led the search nowhere."""
        evaluator, suspects = self._evaluator, inspection.without_slope(self._evaluator, points)
        lost = state.plan.search and not optima.has_converged and evaluator.description.calls(Order.GRADIENT) > 1
        return inspection.inspected(
            evaluator, state.inspection, points.x[points.energy.argmin()], suspects, repeat=lost
        )

    def _advance_ensemble(self, rng: np.random.Generator, state: State, ensemble: Ensemble) -> State:
        evaluator, reason = self._evaluator, ensemble.stop_reason(self._settings)
        if not reason:
            return replace(state, ensemble=self._transport.step(evaluator, rng, ensemble))
        if not self._settings.verify:
            return replace(state, stop_reason=reason)
        curvature, optima = self._transport.final_curvature(evaluator, ensemble), state.optima
        chains = adaptation.first_window(
            evaluator, rng, ensemble.points, curvature, ensemble.metric, optima, state.inspection
        )
        if state.emulation:  # whose calls can still serve as the nodes of another emulator
            chains = replace(chains, experience=chains.experience.having_tried(state.emulation.calls))
        return replace(state, chains=chains)

    def _advance_chains(self, rng: np.random.Generator, state: State, chains: Chains) -> State:
        if chains.best:
            draws = chains.window.nbytes + chains.best.window.nbytes
            if outgrown(self._settings, state.plan, self._evaluator.description, draws, self._memory):
                return replace(state, stop_reason="memory")
        if isinstance(finding := chains.schedule.finding, Check) and not finding.passed:
            seen = chains.warp.unwarped(chains.points) if chains.warp else chains.points
            if again := restart.after_better_basin(self._evaluator, state, seen):
                return again
        chains = self._verify.step(self._evaluator, rng, chains)
        return replace(state, chains=chains, stop_reason=chains.stop_reason)
