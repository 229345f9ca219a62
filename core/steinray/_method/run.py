"""One run, a step at a time: start, then transport, then verify."""

from dataclasses import replace
from functools import partial

import numpy as np

from steinray._errors import InputError, ModelError
from steinray._method import epochs, placing, search, transport, verify
from steinray._method.curvature import Curvature, evaluate, restore
from steinray._method.ensemble import Ensemble
from steinray._method.forecast import work_left
from steinray._method.rounds import BudgetSpent, Rounds
from steinray._method.sizing import choose_plan, outgrown
from steinray._method.state import State
from steinray._pool import LostData, Poll, Workers
from steinray._progress import Progress
from steinray._settings import Settings
from steinray._threads import one_thread
from steinray._types import Array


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
    ) -> None:
        self.settings, self.description = settings, workers.description
        layout, d = self.description.layout, self.description.dimension
        if settings.init == "prior" and not self.description.has_prior:
            raise InputError(
                "init='prior' needs a model with a prior, such as InverseProblem. Use 'auto', or particles."
            )
        self._given = layout.join(settings.init, "init") if isinstance(settings.init, dict) else None
        if state is None:
            generator = dict(np.random.PCG64(settings.seed).state)
            plan = choose_plan(settings, d, self.description.rank, memory)
            state = State(layout.labels, plan, generator, search.Optima.none(self.description))
        elif state.labels != layout.labels:
            raise ModelError("The model's parameters have changed since the checkpoint. Submit it as a new job.")
        self.state, self._memory = state, memory
        self._rounds = Rounds(workers, settings, poll, seconds_before=state.seconds)
        self._curvature: Curvature | None = None  # of the ensemble. It can always be evaluated again

    @property
    def finished(self) -> bool:
        return self.state.stop_reason is not None

    def step(self) -> None:
        rng, rounds = np.random.default_rng(0), self._rounds
        with one_thread(), np.errstate(all="ignore"):
            while True:
                rng.bit_generator.state = self.state.generator
                rounds.spent, rounds.scale = self.state.spent, self.state.scale
                try:
                    state = self._advance(rng, self.state)
                    break
                except BudgetSpent as spent:
                    state = replace(self.state, stop_reason=spent.setting)
                    break
                except LostData:
                    self._curvature = None
        generator = dict(rng.bit_generator.state)
        self.state = replace(state, generator=generator, spent=rounds.spent, scale=rounds.scale, seconds=rounds.seconds)

    def progress(self) -> Progress:
        state, tally = self.state, self.state.spent.tally
        rounds_left, calls_left = work_left(state, self.settings, self.description)
        seconds_left = state.seconds * calls_left / tally.calls if tally.calls else None
        if seconds_left is not None and self.settings.max_seconds is not None:
            seconds_left = min(seconds_left, max(0.0, self.settings.max_seconds - state.seconds))
        return Progress(
            stage=state.stage,
            iteration=state.iteration,
            rounds=state.spent.rounds,
            model_calls=tally.calls,
            failed_calls=tally.failed,
            seconds=state.seconds,
            rounds_left=rounds_left,
            model_calls_left=calls_left,
            seconds_left=seconds_left,
        )

    def _advance(self, rng: np.random.Generator, state: State) -> State:
        rounds, settings = self._rounds, self.settings
        if state.chains:
            if outgrown(settings, state.plan, state.chains, self.description.rank, self._memory):
                return replace(state, stop_reason="memory")
            chains = verify.step(rounds, rng, settings, state.chains)
            return replace(state, chains=chains, stop_reason=chains.stop_reason)
        if not state.ensemble:
            return self._start(rng, state)
        reason = state.ensemble.stop_reason(settings)
        if reason and not settings.verify:
            return replace(state, stop_reason=reason)
        x, order = state.ensemble.points.x, transport.curvature_order(state.plan.solver, self.description)
        curvature, self._curvature = self._curvature, None
        curvature = (curvature or restore(rounds, x, order)) if transport.needs_curvature(settings) else None
        if reason:
            curvature = curvature or evaluate(rounds, x, order)[1]
            return replace(state, chains=epochs.first(rounds, rng, state.ensemble, curvature, state.optima))
        ensemble, self._curvature = transport.iterate(rounds, settings, state.plan.solver, state.ensemble, curvature)
        return replace(state, ensemble=ensemble)

    def _start(self, rng: np.random.Generator, state: State) -> State:
        rounds, n, d = self._rounds, state.particles, self.description.dimension
        optima, order = state.optima, transport.curvature_order(state.plan.solver, self.description)
        if self._given is not None:
            points, curvature = placing.given(rounds, rng, self._given, order)
        elif not state.plan.search:
            points, curvature = placing.drawn(rounds, rng, lambda k: rng.standard_normal((k, d)), n, optima.x, order)
        elif not state.search:
            return replace(state, search=search.begin(rounds, rng))
        elif not state.search.finished:
            return replace(state, search=search.step(rounds, rng, state.search))
        else:
            optima, reached = search.optima(state.search, self.description), state.search.points
            rounds.scale = _conditional_sd(optima)
            refuge = optima.x[:1] if len(optima.x) else reached.x[reached.smooth]
            points, curvature = placing.drawn(rounds, rng, partial(optima.draw, rng), n, refuge, order)
        placing.inspect(rounds, points, curvature, derivatives=state.search is None)
        self._curvature = curvature
        return replace(state, search=None, optima=optima, ensemble=Ensemble.of(points))


def _conditional_sd(optima: search.Optima) -> Array | None:
    return np.diag(optima.hessians[optima.mass.argmax()]) ** -0.5 if len(optima.x) else None
