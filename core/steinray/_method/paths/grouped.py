"""The path for a population: a search, then an emulator for each group, chains on those, and a check of their sum.

If the check cannot pass, a fair emulator serves delayed acceptance. After a poor one, or if the chains do not mix,
the exact path starts afresh.
"""

from dataclasses import replace

import numpy as np

from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.paths import restart
from steinray._method.plan import without_groups
from steinray._method.population import learning, rivals, sampling, search
from steinray._method.population.state import Chains, PopulationRun
from steinray._method.state import State
from steinray._models.base import Points
from steinray._settings import Settings

_MOST_CHECKS = 6  # an emulator that fails so many, though its trials pass, is wrong in a way that they cannot see
_CHECKED_DRAWS = 4000
_COPIES = 4  # of the draws, while they are checked or written to a checkpoint


class GroupedPath:
    """`memory` is the job's, in bytes."""

    def __init__(self, evaluator: Evaluator, settings: Settings, memory: int) -> None:
        self._evaluator, self._settings, self._memory = evaluator, settings, memory

    def advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the current stage, or the hand-over to the next."""
        run = state.population or self._begin(rng, state)
        run = replace(run, steps=run.steps + 1)
        if run.search:
            return self._advance_search(rng, state, run, run.search)
        if run.points is None:
            return replace(state, population=learning.begin(self._evaluator, rng, run, state.particles))
        if run.chains is None:
            return self._advance_learning(rng, state, run)
        if _COPIES * run.chains.window.nbytes > self._memory:
            return replace(state, stop_reason="memory")
        if sampling.is_too_slow(run.chains, self._wanted(run)) or sampling.is_stuck(run.chains):
            return self._stepped_down(state, run)
        if run.is_exact:
            return self._advance_exact(rng, state, run)
        return self._advance_chains(rng, state, run, run.chains)

    def _begin(self, rng: np.random.Generator, state: State) -> PopulationRun:
        description = self._evaluator.description
        assert description.grouping
        guesses = restart.first_points(self._evaluator, self._settings, state)
        count = max(search.FIRST_STARTS, self._settings.starts or 0)
        begun = search.begin(rng, len(description.grouping.columns[0]), guesses, count)
        return PopulationRun(Points.rejected(guesses[:0], guesses[:0], description.observations), begun)

    def _advance_search(
        self, rng: np.random.Generator, state: State, run: PopulationRun, going: search.Search
    ) -> State:
        going, calls = search.step(self._evaluator, rng, going)
        run = replace(run, calls=Points.concatenate([run.calls, calls]), search=going)
        if going.starts:
            return replace(state, population=run)
        run = replace(run, search=None, found=going.found)
        return replace(state, population=run) if going.found else self._stepped_down(state, run)

    def _stepped_down(self, state: State, run: PopulationRun) -> State:
        if not (plan := without_groups(self._settings, self._evaluator.description, self._memory)):
            return replace(state, stop_reason="memory")
        return replace(state, plan=plan, population=None, leads=run.found.values if run.found else None)

    def _wanted(self, run: PopulationRun) -> Settings:
        """Stricter criteria than the usual can wait for the check."""
        if run.is_exact:
            return self._settings
        return sampling.criteria(self._settings) if run.passed else Settings.parse({})

    def _wants_exact(self, run: PopulationRun) -> bool:
        """A new emulator needs new chains, so slow ones are given a single check."""
        checks = 1 if run.is_slow else _MOST_CHECKS
        given_up = learning.has_stopped_improving(run) or run.checks >= checks
        return self._settings.emulate is False or (given_up and not run.passed)

    def _advance_learning(self, rng: np.random.Generator, state: State, run: PopulationRun) -> State:
        """A round of probes, if the emulator has seen every call, and then a new fit."""
        if run.fitted == len(run.calls):
            assert run.draws is not None
            run = learning.probed(self._evaluator, rng, run, run.draws, 1)
        ready = run.trials and (learning.is_fair(run) if self._wants_exact(run) else learning.is_worth_a_check(run))
        hopeless = not ready and learning.has_stopped_improving(run)
        if hopeless or not (fitted := learning.refitted(self._evaluator, rng, run)):
            return self._stepped_down(state, run)
        return replace(state, population=replace(fitted, chains=Chains() if ready else None))

    def _advance_chains(self, rng: np.random.Generator, state: State, run: PopulationRun, chains: Chains) -> State:
        if chains.diagnosis and self._wants_exact(run):
            return replace(state, population=sampling.made_exact(self._evaluator, run))
        wanted = self._wanted(run)
        if not chains.diagnosis or chains.diagnosis.faults(wanted):
            return replace(state, population=sampling.longer(self._evaluator, rng, run, wanted))
        if run.passed:
            return self._ended(state, sampling.with_evidence(self._evaluator, rng, run))
        draws, checks = rng.permutation(np.concatenate(chains.window.x))[:_CHECKED_DRAWS], run.checks + 1
        run = replace(learning.probed(self._evaluator, rng, run, draws, checks), checks=checks, checked=True)
        if run.passed or (self._wants_exact(run) and learning.is_fair(run)):
            return replace(state, population=run)
        return replace(state, population=replace(run, chains=None, draws=draws[: len(draws) // 4]))

    def _advance_exact(self, rng: np.random.Generator, state: State, run: PopulationRun) -> State:
        run = sampling.exact_transition(self._evaluator, rng, run)
        assert run.chains
        if not (diagnosis := run.chains.diagnosis) or diagnosis.faults(self._settings):
            return replace(state, population=run)
        return (
            replace(state, population=run, stop_reason="failed_calls")
            if diagnosis.too_many_failures
            else self._ended(state, run)
        )

    def _ended(self, state: State, run: PopulationRun) -> State:
        assert run.found
        assert run.chains
        grouping = self._evaluator.description.grouping
        assert grouping
        missed = rivals.missed_mass(run.found, grouping.shared(len(state.labels)), np.concatenate(run.chains.window.x))
        reason = "rival" if missed >= rivals.MINOR else "verified" if run.found.complete else "optima"
        return replace(state, population=run, stop_reason=reason)
