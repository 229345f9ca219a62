"""The subspace path, for fields: a matrix-free search, projected SVN, and exact chains."""

from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np

from steinray._errors import InputError
from steinray._method.evaluation.evaluator import Evaluator
from steinray._method.plan import dense_instead
from steinray._method.start.guesses import guessed
from steinray._method.start.model_checks import nowhere_finite
from steinray._method.state import State
from steinray._method.subspace import adjoint, chains, informed, projected, search, sizes
from steinray._method.subspace.chains import FieldChains
from steinray._method.subspace.roots import RankTooHigh
from steinray._method.subspace.rounds import Solver
from steinray._method.subspace.search import FieldSearch
from steinray._method.subspace.state import FieldRun
from steinray._method.transport.ensemble import Ensemble
from steinray._models.base import Order
from steinray._settings import Settings
from steinray._types import Array


class SubspacePath:
    """`given` are the user's own particles, and `memory` the job's, in bytes."""

    def __init__(self, evaluator: Evaluator, settings: Settings, given: Array | None, memory: int) -> None:
        self._evaluator, self._settings, self._given, self._memory = evaluator, settings, given, memory

    def advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the current stage, or the hand-over to the next."""
        if not (run := state.field_run):
            return self._begin(rng, state)
        solver = Solver(self._evaluator, run.solves)
        try:
            if run.chains:
                return self._advance_chains(solver, rng, state, run, run.chains)
            if state.ensemble:
                return self._advance_ensemble(solver, rng, state, run, state.ensemble)
            assert run.search
            if run.search.finished:
                return self._place_particles(solver, rng, state, run, run.search)
            probes = run.probes if run.search.steps else search.enough_probes(solver, run.search, run.probes)
            found, probes = search.step(solver, run.search, probes)
            return replace(state, field_run=replace(run, search=found, probes=probes))
        except RankTooHigh:
            if plan := dense_instead(self._settings, self._evaluator.description, self._memory):
                none = state.optima.none(self._evaluator.description)
                return replace(state, plan=plan, field_run=None, ensemble=None, optima=none)
            return replace(state, stop_reason="rank")

    def _first_points(self, rng: np.random.Generator, state: State) -> Array:
        evaluator, d = self._evaluator, self._evaluator.description.dimension
        if self._given is not None:
            x = evaluator.apply([methodcaller("from_user", self._given)])[0]
            if not np.isfinite(x).all(1).any():
                point = evaluator.description.layout.describe(self._given[0])
                raise InputError(f"init: no particle lies inside the parameters' bounds. The first is {point}.")
            return x
        if not state.plan.search:
            return rng.standard_normal((state.particles, d))
        drawn = rng.standard_normal((max(sizes.STARTS, self._settings.starts or 0) - 1, d))
        return np.r_[guessed(evaluator, self._settings.guess), np.zeros((1, d)), drawn]

    def _begin(self, rng: np.random.Generator, state: State) -> State:
        """The first calls are archived, so that a store can tell later whether the model is still the same."""
        evaluator, x = self._evaluator, self._first_points(rng, state)
        points = evaluator.points(x if state.plan.search else x[np.isfinite(x).all(1)][: sizes.STARTS], Order.VALUE)
        if not np.isfinite(points.energy).any():
            raise nowhere_finite(evaluator, "any of the first points", points.values)
        points = points.take(np.isfinite(points.energy))
        run = FieldRun(adjoint.checked_solves(Solver(evaluator, 1), rng, points))
        if state.plan.search:
            begun = FieldSearch.of(points, len(evaluator.description.noise), rng)
            return replace(state, field_run=replace(run, search=begun))
        return replace(state, field_run=run, ensemble=projected.placed(Solver(evaluator, run.solves), rng, x, None))

    def _place_particles(
        self, solver: Solver, rng: np.random.Generator, state: State, run: FieldRun, found: FieldSearch
    ) -> State:
        """From the Laplace approximation of the heaviest optimum. The chains must reach the others themselves."""
        optima = self._evaluator.apply([partial(search.optima, found)])[0]
        x = optima.x[0] + search.laplace(solver, rng, found, optima.x[0], run.probes, state.particles)
        ensemble = projected.placed(solver, rng, x, optima.x[0])
        return replace(state, optima=optima, ensemble=ensemble, field_run=replace(run, search=None))

    def _advance_ensemble(
        self, solver: Solver, rng: np.random.Generator, state: State, run: FieldRun, ensemble: Ensemble
    ) -> State:
        settings, before = self._settings, np.inf
        if run.subspace and (reason := ensemble.stop_reason(settings)):
            if not settings.verify:
                return replace(state, stop_reason=reason)
            begun = chains.begin(solver, run.subspace, ensemble.points, None)
            return replace(state, field_run=replace(run, chains=begun))
        if run.subspace:
            before = projected.excess(run.subspace, ensemble.points)
            ensemble = projected.iterate(solver, settings, run.subspace, ensemble)
        subspace, probes = informed.subspace_at(solver, rng, ensemble.points.x, run.probes)
        ensemble = projected.reviewed(ensemble, subspace, before, settings)
        return replace(state, ensemble=ensemble, field_run=replace(run, subspace=subspace, probes=probes))

    def _advance_chains(
        self, solver: Solver, rng: np.random.Generator, state: State, run: FieldRun, now: FieldChains
    ) -> State:
        assert run.subspace
        if now.ending:
            points = projected.placed(solver, rng, now.points.x, None).points
            subspace, probes = informed.subspace_at(solver, rng, points.x, run.probes)
            begun = chains.begin(solver, subspace, points, now)
            return replace(state, field_run=replace(run, subspace=subspace, probes=probes, chains=begun))
        if now.warm_up:
            return replace(state, field_run=replace(run, chains=chains.warm(solver, rng, run.subspace, now)))
        most = sizes.most_kept(self._settings, solver.description, state.particles, self._memory)
        if most < sizes.fewest_kept(self._settings, state.particles):  # an extension can ask for more than was planned
            return replace(state, stop_reason="memory")
        now = chains.draw(solver, rng, run.subspace, now, self._settings, state.optima, most)
        stop_reason = now.ending if now.ending in chains.FINAL else None
        return replace(state, field_run=replace(run, chains=now), stop_reason=stop_reason)
