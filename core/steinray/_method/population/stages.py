"""A run about one optimum: a search, then an emulator for each group, chains on those, and a check of their sum.

If the check cannot pass, a fair emulator serves delayed acceptance.
"""

from dataclasses import dataclass, replace

import numpy as np

from steinray._method.evaluation.density import ShardedDensity
from steinray._method.population import learning, sampling, search
from steinray._method.population.state import Chains, PopulationRun
from steinray._models.base import Points
from steinray._settings import Settings

_MOST_CHECKS = 6  # an emulator that fails so many, though its trials pass, is wrong in a way that they cannot see
_CHECKED_DRAWS = 4000


@dataclass(frozen=True)
class Stages:
    density: ShardedDensity
    settings: Settings
    chains: int

    def is_sampled(self, run: PopulationRun) -> bool:
        if not run.diagnosis or run.diagnosis.faults(self._wanted(run)):
            return False
        return run.is_exact or bool(len(run.window.log_weights))

    def step(self, rng: np.random.Generator, run: PopulationRun) -> PopulationRun | None:
        """None if the search finds nothing, the emulator is poor, or the chains do not mix."""
        if run.search:
            going, calls = search.step(self.density, rng, run.search)
            run = replace(run, calls=Points.concatenate([run.calls, calls]), search=going)
            if going.starts:
                return run
            return replace(run, search=None, found=going.found) if going.found else None
        if run.points is None:
            return learning.begin(self.density, rng, run, self.chains)
        if run.chains is None:
            return self._learnt(rng, run)
        if sampling.is_too_slow(run.chains, self._wanted(run)) or sampling.is_stuck(run.chains):
            return None
        if run.is_exact:
            return sampling.exact_transition(self.density, rng, run)
        return self._sampled(rng, run, run.chains)

    def _wanted(self, run: PopulationRun) -> Settings:
        """Stricter criteria than the usual can wait for the check."""
        if run.is_exact:
            return self.settings
        return sampling.criteria(self.settings) if run.passed else Settings.parse({})

    def _wants_exact(self, run: PopulationRun) -> bool:
        """A new emulator needs new chains, so slow ones are given a single check."""
        checks = 1 if run.is_slow else _MOST_CHECKS
        given_up = learning.has_stopped_improving(run) or run.checks >= checks
        return self.settings.emulate is False or (given_up and not run.passed)

    def _learnt(self, rng: np.random.Generator, run: PopulationRun) -> PopulationRun | None:
        """A round of probes, if the emulator has seen every call, and then a new fit."""
        if run.fitted == len(run.calls):
            assert run.draws is not None
            run = learning.probed(self.density, rng, run, run.draws, 1)
        ready = run.trials and (learning.is_fair(run) if self._wants_exact(run) else learning.is_worth_a_check(run))
        hopeless = not ready and learning.has_stopped_improving(run)
        if hopeless or not (fitted := learning.refitted(self.density, rng, run)):
            return None
        return replace(fitted, chains=Chains() if ready else None)

    def _sampled(self, rng: np.random.Generator, run: PopulationRun, chains: Chains) -> PopulationRun:
        if chains.diagnosis and self._wants_exact(run):
            return sampling.made_exact(self.density, run)
        wanted = self._wanted(run)
        if not chains.diagnosis or chains.diagnosis.faults(wanted):
            return sampling.longer(self.density, rng, run, wanted)
        if run.passed:
            return sampling.with_evidence(self.density, rng, run)
        draws, checks = rng.permutation(np.concatenate(chains.window.x))[:_CHECKED_DRAWS], run.checks + 1
        run = replace(learning.probed(self.density, rng, run, draws, checks), checks=checks, checked=True)
        if run.passed or (self._wants_exact(run) and learning.is_fair(run)):
            return run
        return replace(run, chains=None, draws=draws[: len(draws) // 4])
