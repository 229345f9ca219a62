"""The emulated path: a thrifty search and an emulator, then transport and chains on the emulator, and its check.

Where that cannot succeed, the run steps down to the exact path and takes its calls along. A fair emulator goes on to
serve delayed acceptance. After a poor one, the particles start again on the model itself.
"""

from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np

from steinray._diagnostics.criteria import MOST_BROKEN
from steinray._method import inspection
from steinray._method.emulation import design, regions
from steinray._method.emulation.learning import Learning
from steinray._method.emulation.regions import Region
from steinray._method.emulation.sampling import Sampling
from steinray._method.emulation.sharded import ShardedEmulator
from steinray._method.emulation.state import Emulation, EmulatorChains
from steinray._method.emulator.fit import outside_hollows
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.mcmc import adaptation
from steinray._method.mcmc.moves.delayed_acceptance import is_usable
from steinray._method.optima import Optima
from steinray._method.paths import restart
from steinray._method.plan import outgrown
from steinray._method.start import particles, reuse
from steinray._method.start.thrifty import search as thrifty
from steinray._method.state import State
from steinray._method.transport.ensemble import Ensemble
from steinray._method.transport.stage import Transport
from steinray._models.base import Order, Points
from steinray._results.calls import ModelCalls
from steinray._settings import Settings
from steinray._types import Array

# The bound that the emulator should expect before it is used. A check gives a confidence limit, which is often twice
# what was expected, so its aim is half its limit. For delayed acceptance, the aim lets nine proposals in ten through.
_AIM_FOR_CHECK, _AIM_FOR_EXACT = 0.025, 0.1
# A search that this many starts have not settled may be of a random model. With this scatter of U, none would.
_MANY_STARTS, _HIDES_SLOPES = 32, 0.02


class EmulatedPath:
    """`given` are the user's own particles, `reused` the calls of an earlier run, and `memory` the job's, in bytes."""

    def __init__(
        self,
        evaluator: Evaluator,
        settings: Settings,
        transport: Transport,
        given: Array | None,
        reused: ModelCalls | None,
        memory: int,
    ) -> None:
        self._evaluator, self._settings, self._transport = evaluator, settings, transport
        self._given, self._reused, self._memory = given, reused, memory
        self._learning = Learning(_AIM_FOR_EXACT if settings.emulate is False else _AIM_FOR_CHECK)
        self._sampling = Sampling(settings)

    def advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the current stage, or the hand-over to the next."""
        if not (emulation := state.emulation):
            return self._advance_search(rng, state)
        if again := restart.after_better_basin(self._evaluator, state, emulation.calls):
            return again
        emulation = replace(emulation, steps=emulation.steps + 1)
        if emulation.design is not None and not emulation.given_up:
            return replace(state, emulation=self._learning.step(self._evaluator, rng, emulation))
        if not state.ensemble:
            return self._place_particles(rng, state, emulation)
        if not emulation.verifying:
            return self._advance_ensemble(rng, state, emulation, state.ensemble)
        return self._advance_chains(rng, state, emulation, state.ensemble)

    def _advance_search(self, rng: np.random.Generator, state: State) -> State:
        evaluator, search = self._evaluator, state.thrifty_search
        if search is None:
            guesses = restart.first_points(evaluator, self._settings, state)
            search = thrifty.begin(rng, evaluator.description, guesses, self._settings.starts)
            if self._reused and state.leads is None:
                search = reuse.search_after(evaluator, rng, search, self._reused)
            if self._given is not None:
                x = evaluator.apply([methodcaller("from_user", self._given)])[0]
                return self._emulating(state, search.calls, regions.of_particles(x))
        if not search.finished:
            if len(search.design) and len(search.starts) >= _MANY_STARTS:  # they are about to be doubled again
                best = search.calls.x[search.calls.energy.argmin()]
                found = inspection.inspected(evaluator, state.inspection, best, state.inspection.inert, repeat=True)
                if (found.scatter or 0) > _HIDES_SLOPES:
                    return self._emulating(replace(state, thrifty_search=None, inspection=found), search.calls, ())
            search = thrifty.Thrifty().step(evaluator, rng, search)
            return restart.with_circles_turned(evaluator, replace(state, thrifty_search=search), search.best_optimum)
        optima = evaluator.apply([partial(thrifty.optima, search, trusts_guesses=not state.restarts)])[0]
        state = replace(state, thrifty_search=None, optima=optima)
        if len(optima.x):
            flat, lost = inspection.without_curvature(evaluator, optima.hessians[0]), not optima.has_converged
            state = replace(
                state, inspection=inspection.inspected(evaluator, state.inspection, optima.x[0], flat, repeat=lost)
            )
        smooth = len(optima.x) and not len(state.inspection.stepped)
        return self._emulating(state, search.calls, regions.around(rng, optima) if smooth else ())

    def _emulating(self, state: State, calls: Points, around: tuple[Region, ...]) -> State:
        if not around:
            return self._starting_again(replace(state, emulation=Emulation(calls, (), None)))
        self._evaluator.scale = state.optima.conditional_sd()
        first = design.first_design(self._evaluator.description, around, calls)
        return replace(state, emulation=Emulation(calls, around, first))

    def _starting_again(self, state: State) -> State:
        """The exact path makes its own search, unless this one converged. It may not find as good a fit unaided."""
        optima = state.optima
        if not optima.has_converged:
            state = restart.led_by_optima(state)
            optima = replace(Optima.none(self._evaluator.description), complete=optima.complete)
            self._evaluator.scale = None
        return replace(state, plan=replace(state.plan, emulate=False), optima=optima)

    def _emulated(self, emulation: Emulation) -> ShardedEmulator:
        assert emulation.emulator
        return ShardedEmulator(self._evaluator, emulation.emulator, emulation.regions)

    def _place_particles(self, rng: np.random.Generator, state: State, emulation: Emulation) -> State:
        """Where the user put them, or else from the optima's Laplace approximations."""
        if not (emulation.emulator and is_usable(emulation.emulator)):
            return self._starting_again(state)
        density, finite = self._emulated(emulation), emulation.draw(rng, state.particles)
        if self._given is not None:
            points, curvature = particles.given(density, rng, self._given, Order.CURVATURE)
        else:
            draw = partial(state.optima.draw, rng)
            points, curvature = particles.drawn(density, rng, draw, state.particles, finite, Order.CURVATURE)
        self._transport.curvature = curvature
        return replace(state, emulation=emulation, ensemble=Ensemble.of(points))

    def _advance_ensemble(
        self, rng: np.random.Generator, state: State, emulation: Emulation, ensemble: Ensemble
    ) -> State:
        if not (reason := ensemble.stop_reason(self._settings)):
            return replace(state, ensemble=self._transport.step(self._emulated(emulation), rng, ensemble))
        if not self._settings.verify:
            return replace(state, stop_reason=reason)
        self._transport.curvature = None
        return replace(state, emulation=self._sampling.begin(self._evaluator, rng, emulation, ensemble.points.x))

    def _advance_chains(
        self, rng: np.random.Generator, state: State, emulation: Emulation, ensemble: Ensemble
    ) -> State:
        evaluator, chains = self._evaluator, emulation.chains
        if emulation.emulator is None:
            return self._starting_again(replace(state, ensemble=None))
        if chains is None:
            return replace(state, emulation=self._sampling.begin(evaluator, rng, emulation, ensemble.points.x))
        # The emulator walls off the points at which calls raised just as it does those of density zero.
        may_be_broken = evaluator.tally.broken > 0 and chains.walled_mass >= MOST_BROKEN
        if may_be_broken and not evaluator.tally.not_finite and emulation.passed:
            return replace(state, stop_reason="failed_calls")
        if emulation.given_up or self._settings.emulate is False or (may_be_broken and emulation.passed):
            return self._with_exact_chains(rng, state, emulation, chains)
        if emulation.passed and self._sampling.converged(emulation):
            return replace(state, stop_reason="verified")
        if outgrown(self._settings, state.plan, evaluator.description, 2 * chains.window.nbytes, self._memory):
            return replace(state, stop_reason="memory")
        return replace(state, emulation=self._sampling.step(evaluator, rng, emulation))

    def _with_exact_chains(
        self, rng: np.random.Generator, state: State, emulation: Emulation, chains: EmulatorChains
    ) -> State:
        assert emulation.emulator
        evaluator, plan = self._evaluator, replace(state.plan, emulate=False)
        points = evaluator.points(chains.points.x, Order.VALUE)
        if len(finite := np.flatnonzero(np.isfinite(points.energy))) < len(points) / 2:
            return self._starting_again(replace(state, ensemble=None))
        calls = Points.concatenate([emulation.calls, points])
        rows = np.resize(finite, len(points))
        points = outside_hollows(points.take(rows), chains.points.energy[rows], calls)
        emulated = self._emulated(emulation)
        exact = adaptation.first_delayed_window(
            evaluator, rng, points, calls, emulated, emulation.emulator, state.optima
        )
        found, best = state.inspection, calls.x[calls.energy.argmin()]
        if emulation.given_up:  # a random model would be why
            found = inspection.inspected(evaluator, found, best, found.inert, repeat=True)
        exact = exact.scheduled(rough=found.rough)
        return replace(state, plan=plan, emulation=replace(emulation, chains=None), chains=exact, inspection=found)
