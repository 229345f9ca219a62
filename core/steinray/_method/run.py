"""One run, a step at a time: start, then transport, then verify."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from steinray._errors import InputError, ModelError
from steinray._method.evaluation.archive import Archive
from steinray._method.evaluation.density import Stage
from steinray._method.evaluation.evaluator import BudgetSpent, Evaluator, Spent
from steinray._method.extension import reopened
from steinray._method.forecast import seconds_left, work_left
from steinray._method.mcmc import adaptation
from steinray._method.mcmc.stage import Verify
from steinray._method.mcmc.state import Chains
from steinray._method.plan import choose_plan, outgrown
from steinray._method.start import multistart, particles
from steinray._method.start.multistart import Multistart, Search
from steinray._method.start.optima import Optima
from steinray._method.state import State
from steinray._method.transport.ensemble import Ensemble
from steinray._method.transport.stage import Transport
from steinray._pool import LostData, Poll, Workers
from steinray._progress import Progress
from steinray._settings import Settings
from steinray._threads import one_thread


class Run:
    """Holds the state between steps. A step either completes or leaves the state as it was.

    All random numbers are drawn here, from the generator in the state. So a run that goes on from a copy of any
    state gives the same draws.
    """

    def __init__(
        self,
        workers: Workers,
        settings: Settings,
        *,
        memory: int,
        poll: Poll = lambda: None,
        state: State | None = None,
        archive: Archive | None = None,
    ) -> None:
        self.settings, self.description = settings, workers.description
        layout = self.description.layout
        if settings.init == "prior" and not self.description.has_prior:
            raise InputError(
                "init='prior' needs a model with a prior, such as InverseProblem. Use 'auto', or particles."
            )
        self._given = layout.join(settings.init, "init") if isinstance(settings.init, dict) else None
        if state is None:
            generator = dict(np.random.PCG64(settings.seed).state)
            plan = choose_plan(settings, self.description, memory)
            state = State(layout.labels, plan, generator, Optima.none(self.description))
        elif state.labels != layout.labels:
            raise ModelError("The model's parameters have changed since the checkpoint. Submit it as a new job.")
        self.state, self._memory = reopened(state, settings), memory
        self.archive = archive or Archive(None, memory)
        self._evaluator = Evaluator(workers, settings, poll, self.archive, seconds_before=state.seconds)
        self._evaluator.spent = state.spent
        self._search: Stage[Search] = Multistart()
        self._transport = Transport(settings, state.plan.solver)
        self._verify: Stage[Chains] = Verify(settings)

    @property
    def finished(self) -> bool:
        return self.state.stop_reason is not None

    @property
    def spent(self) -> Spent:
        """All that has been spent, with the part of a step that is under way or was abandoned."""
        return self.state.abandoned or (self.state.spent if self.finished else self._evaluator.spent_so_far)

    def step(self) -> None:
        rng, evaluator = np.random.default_rng(0), self._evaluator
        with one_thread(), np.errstate(all="ignore"):
            while True:
                rng.bit_generator.state = self.state.generator
                evaluator.spent, evaluator.scale = self.state.spent, self.state.scale
                try:
                    state = self._advance(rng, self.state)
                    state = replace(
                        state, generator=dict(rng.bit_generator.state), spent=evaluator.spent, scale=evaluator.scale
                    )
                    break
                except BudgetSpent as spent:
                    state = replace(self.state, stop_reason=spent.setting, abandoned=evaluator.spent_so_far)
                    break
                except LostData:
                    self._transport.curvature = None
        self.state = replace(state, seconds=evaluator.seconds)

    def progress(self) -> Progress:
        """It may be asked for in the middle of a step too, by `poll`."""
        state, spent, ledger = self.state, self.spent, self._evaluator.ledger
        rounds_left, calls_left = work_left(state, self.settings, self.description)
        calls_left = max(0, calls_left - (spent.tally.calls - state.spent.tally.calls))
        began = list(ledger.under_way.values()) if ledger else []
        return Progress(
            stage=state.stage,
            iteration=state.iteration,
            rounds=spent.rounds,
            model_calls=spent.tally.calls,
            failed_calls=spent.tally.failed,
            seconds=self._evaluator.seconds if ledger else state.seconds,
            rounds_left=rounds_left,
            model_calls_left=calls_left,
            seconds_left=seconds_left(state, self.settings, calls_left),
            calls_under_way=len(began),
            oldest_call_seconds=time.monotonic() - min(began) if began else None,
            usual_call_seconds=None if self.description.vectorized else self.archive.usual_seconds,
        )

    def _advance(self, rng: np.random.Generator, state: State) -> State:
        """One step of the current stage, or the hand-over to the next."""
        if state.chains:
            return self._advance_chains(rng, state, state.chains)
        if state.ensemble:
            return self._advance_ensemble(rng, state, state.ensemble)
        if state.plan.search and not state.search:
            return replace(state, search=multistart.begin(self._evaluator, rng))
        if state.search and not state.search.finished:
            return replace(state, search=self._search.step(self._evaluator, rng, state.search))
        return self._place_particles(rng, state)

    def _place_particles(self, rng: np.random.Generator, state: State) -> State:
        """Where the user put them, or from the optima's Laplace approximations, or from the prior."""
        evaluator, n, d = self._evaluator, state.particles, self.description.dimension
        optima, order = state.optima, self._transport.curvature_order(self.description)
        if self._given is not None:
            points, curvature = particles.given(evaluator, rng, self._given, order)
        elif state.search:
            optima, reached = multistart.optima(state.search, self.description), state.search.points
            evaluator.scale = optima.conditional_sd()
            finite = optima.x[:1] if len(optima.x) else reached.x[reached.smooth]
            points, curvature = particles.drawn(evaluator, rng, partial(optima.draw, rng), n, finite, order)
        else:
            points, curvature = particles.drawn(
                evaluator, rng, lambda k: rng.standard_normal((k, d)), n, optima.x, order
            )
        particles.inspect(evaluator, points, curvature, derivatives=state.search is None)
        self._transport.curvature = curvature
        return replace(state, search=None, optima=optima, ensemble=Ensemble.of(points))

    def _advance_ensemble(self, rng: np.random.Generator, state: State, ensemble: Ensemble) -> State:
        evaluator, reason = self._evaluator, ensemble.stop_reason(self.settings)
        if not reason:
            return replace(state, ensemble=self._transport.step(evaluator, rng, ensemble))
        if not self.settings.verify:
            return replace(state, stop_reason=reason)
        curvature, optima = (
            self._transport.final_curvature(evaluator, ensemble),
            (state.optima.x, state.optima.hessians),
        )
        chains = adaptation.first_window(evaluator, rng, ensemble.points, curvature, ensemble.metric, optima)
        return replace(state, chains=chains)

    def _advance_chains(self, rng: np.random.Generator, state: State, chains: Chains) -> State:
        if outgrown(self.settings, state.plan, chains, self.description.rank, self._memory):
            return replace(state, stop_reason="memory")
        chains = self._verify.step(self._evaluator, rng, chains)
        return replace(state, chains=chains, stop_reason=chains.stop_reason)
