"""The path for a population: a run about its best optimum, and then about each other that may hold mass.

If the first run fails, the exact path starts afresh. If a later one does, its optimum is missing from the draws.
"""

from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from steinray._method.evaluation.density import SEEDS
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.paths import restart
from steinray._method.plan import without_groups
from steinray._method.population import rivals, search, weighing
from steinray._method.population.ground import Ground, outside
from steinray._method.population.rivals import Masses
from steinray._method.population.stages import Stages
from steinray._method.population.state import PopulationRun
from steinray._method.state import State
from steinray._models.base import Points
from steinray._models.groups import Grouping
from steinray._settings import Settings
from steinray._types import Array

_COPIES = 4  # of the draws, while they are checked or written to a checkpoint


class GroupedPath:
    """`memory` is the job's, in bytes."""

    def __init__(self, evaluator: Evaluator, settings: Settings, memory: int) -> None:
        self._evaluator, self._settings, self._memory = evaluator, settings, memory

    @property
    def _grouping(self) -> Grouping:
        assert self._evaluator.description.grouping
        return self._evaluator.description.grouping

    @property
    def _shared(self) -> Array:
        return self._grouping.shared(self._evaluator.description.dimension)

    def advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the first run that is not finished, or else of what follows."""
        first = state.population or self._begin(rng, state)
        first, stages = replace(first, steps=first.steps + 1), Stages(self._evaluator, self._settings, state.particles)
        if _COPIES * sum(run.chains.window.nbytes for run in first.runs if run.chains) > self._memory:
            return replace(state, stop_reason="memory")
        if not stages.is_sampled(first):
            run = stages.step(rng, first)
            return replace(state, population=run) if run else self._stepped_down(state, first)
        if rival := next((run for run in first.runs if not (run.has_strayed or stages.is_sampled(run))), None):
            return replace(state, population=self._rival_stepped(rng, stages, first, rival))
        return self._concluded(rng, state, first)

    def _begin(self, rng: np.random.Generator, state: State) -> PopulationRun:
        guesses = restart.first_points(self._evaluator, self._settings, state)
        count = max(search.FIRST_STARTS, self._settings.starts or 0)
        begun = self._evaluator.apply([partial(search.begin, guesses, count, int(rng.integers(SEEDS)))])[0]
        return PopulationRun(self._no_calls(), begun)

    def _no_calls(self) -> Points:
        description = self._evaluator.description
        none = np.empty((0, description.dimension))
        return Points.rejected(none, none, description.observations)

    def _stepped_down(self, state: State, run: PopulationRun) -> State:
        if not (plan := without_groups(self._settings, self._evaluator.description, self._memory)):
            return replace(state, stop_reason="memory")
        return replace(state, plan=plan, population=None, leads=run.found.values if run.found else None)

    def _grounds_before(self, first: PopulationRun, run: PopulationRun) -> list[Ground]:
        return [Ground.of(each.window, self._shared) for each in takewhile(lambda each: each is not run, first.runs)]

    def _rival_stepped(
        self, rng: np.random.Generator, stages: Stages, first: PopulationRun, rival: PopulationRun
    ) -> PopulationRun:
        """With few data, the chains about a light optimum leak into a heavy one, which must not be counted twice."""
        run = stages.step(rng, rival) or PopulationRun(self._no_calls(), optimum=rival.optimum)
        if run.diagnosis:
            stayed = outside(self._grounds_before(first, rival), np.concatenate(run.window.x))
            run = replace(run, has_strayed=bool(stayed.mean() < 1 - rivals.MINOR))
        return first.with_run(run)

    def _concluded(self, rng: np.random.Generator, state: State, first: PopulationRun) -> State:
        """Every run has been sampled. They are weighed, and then there is another, or a verdict."""
        assert first.found
        optima = first.found.x
        if any(run.diagnosis and run.diagnosis.too_many_failures for run in first.runs):
            return replace(state, stop_reason="failed_calls")
        if len(first.runs) > 1 and (run := next((run for run in first.runs if not run.log_evidence), None)):
            weighed = weighing.weighed(self._evaluator, rng, run, self._grounds_before(first, run))
            return replace(state, population=first.with_run(weighed))
        masses, complete = Masses.of(first, self._shared), all(run.found and run.found.complete for run in first.runs)
        first = masses.shared_out()
        if complete and (k := masses.next_rival()) is not None:
            begun = search.begin_at(optima[k], len(self._grouping.columns[0]))
            rival = PopulationRun(self._no_calls(), begun, optimum=k, share=0)
            return replace(state, population=replace(first, rivals=(*first.rivals, rival)))
        reason = "optima" if not complete else "verified" if masses.suffice else "rival"
        return replace(state, population=first, stop_reason=reason)
