"""One run, a step at a time: start, then transport, then verify."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from steinray._errors import InputError, ModelError
from steinray._method.critique import criticised
from steinray._method.evaluation.archive import Archive
from steinray._method.evaluation.evaluator import BudgetSpent, Evaluator, Spent
from steinray._method.extension import reopened
from steinray._method.forecast import seconds_left, work_left
from steinray._method.hindsight import learning_curve, with_hindsight
from steinray._method.optima import Optima
from steinray._method.outcome import doubt_of_search, result_of
from steinray._method.paths.emulated import EmulatedPath
from steinray._method.paths.exact import ExactPath
from steinray._method.paths.grouped import GroupedPath
from steinray._method.paths.subspace import SubspacePath
from steinray._method.plan import choose_plan, dense_instead, least_calls, reusable_inputs
from steinray._method.population import promise
from steinray._method.reusable import reusable_calls
from steinray._method.state import State
from steinray._method.transport.stage import Transport
from steinray._pool import LostData, Poll, Workers
from steinray._progress import Progress
from steinray._results.calls import ModelCalls
from steinray._results.result import Result
from steinray._settings import Settings
from steinray._threads import one_thread


class Run:
    """Holds the state between steps. A step either completes or leaves the state as it was.

    All random numbers are drawn here, from the generator in the state. So a run that goes on from a copy of any
    state gives the same draws. `reused` fetches the calls of an earlier run, which only the first step needs.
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
        reused: Callable[[], ModelCalls] | None = None,
    ) -> None:
        self.settings, self.description = settings, workers.description
        layout = self.description.layout
        if settings.init == "prior" and not self.description.has_prior:
            raise InputError(
                "init='prior' needs a model with a prior, such as InverseProblem. Use 'auto', or particles."
            )
        given = layout.join(settings.init, "init") if isinstance(settings.init, dict) else None
        if state and state.labels != layout.labels:
            raise ModelError("The model's parameters have changed since the checkpoint. Submit it as a new job.")
        self.state = reopened(state, settings) if state and state.begun else self._first_state(memory)
        self.archive = archive or Archive(None, memory)
        self._evaluator = evaluator = Evaluator(
            workers, settings, poll, self.archive, seconds_before=self.state.seconds
        )
        self._evaluator.spent = self.state.spent
        dense = dense_instead(settings, self.description, memory) if self.state.plan.in_subspace else None
        self._transport = Transport(settings, (dense or self.state.plan).solver)
        self._exact = ExactPath(evaluator, settings, self._transport, given, memory)
        calls = reused() if reused and not self.state.begun else None
        self._emulated = EmulatedPath(evaluator, settings, self._transport, given, calls, memory)
        self._grouped = GroupedPath(evaluator, settings, memory)
        self._subspace = SubspacePath(evaluator, settings, given, memory)

    def _first_state(self, memory: int) -> State:
        """A budget that the start alone would use up ends the run before it has made a call."""
        settings, description = self.settings, self.description
        plan, generator = choose_plan(settings, description, memory), dict(np.random.PCG64(settings.seed).state)
        inputs = None if plan.in_subspace else reusable_inputs(description)
        state = State(description.layout.labels, plan, generator, Optima.none(description), inputs)
        too_small = least_calls(plan, settings, description) > (settings.max_model_calls or np.inf)
        return replace(state, stop_reason="max_model_calls") if too_small else state

    @property
    def finished(self) -> bool:
        return self.state.stop_reason is not None

    @property
    def spent(self) -> Spent:
        """All that has been spent, with the part of a step that is under way or was abandoned."""
        return self.state.abandoned or (self.state.spent if self.finished else self._evaluator.spent_so_far)

    def _advance(self, rng: np.random.Generator, state: State) -> State:
        if self.description.grouping and not state.spent.rounds:
            promise.require_kept(self._evaluator, rng)
        if state.plan.in_subspace:
            return self._subspace.advance(rng, state)
        path = self._grouped if state.plan.by_group else self._emulated if state.plan.emulate else self._exact
        return path.advance(rng, state)

    def step(self) -> None:
        rng, evaluator = np.random.default_rng(0), self._evaluator
        with one_thread(), np.errstate(all="ignore"):
            while True:
                rng.bit_generator.state = self.state.generator
                evaluator.spent, evaluator.scale = self.state.spent, self.state.scale
                evaluator.turns = self.state.turns
                try:
                    state = self._advance(rng, self.state)
                    if state.stop_reason:
                        state = criticised(evaluator, state)
                    state = replace(
                        state, generator=dict(rng.bit_generator.state), spent=evaluator.spent, scale=evaluator.scale
                    )
                    break
                except BudgetSpent as spent:
                    state = replace(self.state, stop_reason=spent.setting, abandoned=evaluator.spent_so_far)
                    state = criticised(evaluator, state, may_call=False)
                    break
                except LostData:
                    self._transport.curvature = None
        if state.stop_reason == "verified":
            state = replace(state, stop_reason=doubt_of_search(state) or "verified")
        self.state = replace(state, seconds=evaluator.seconds)

    def result(self) -> Result:
        """If the run has not finished, it is taken to have been interrupted."""
        state = self.state if self.finished else replace(self.state, stop_reason="interrupted", abandoned=self.spent)
        result = result_of(state, self.settings, self.description, self.archive.warnings)
        if self.finished:  # after an interruption, the workers may be in the middle of a call
            result = with_hindsight(result, self._evaluator, state)
        return replace(result, _calls=reusable_calls(state, self.archive))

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
            emulator=learning_curve(state),
        )
