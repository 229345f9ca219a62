"""Sampling without the service."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from steinray._errors import InputError
from steinray._memory import machine_memory
from steinray._method.evaluation.archive import Archive
from steinray._method.run import Run
from steinray._models.base import Model
from steinray._models.loading import require_model
from steinray._pool import LocalWorkers, Pool
from steinray._progress import ProgressBar
from steinray._results.result import Result
from steinray._settings import SERVICE_ONLY, Settings
from steinray._store.earlier import calls_in
from steinray._store.local import LocalStore
from steinray._store.run_files import Throttle, drive

_REDRAW_SECONDS = 0.5  # of the progress bar, within a round


def sample(
    model: Model | Callable[[], Model],
    *,
    pool: Pool | None = None,
    progress: bool = True,
    store: str | os.PathLike[str] | None = None,
    reuse: Result | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Samples the posterior of `model`, in this process or on `pool`, and checks the draws.

    `model` may be a function with no arguments that builds the model; each worker then builds its own.
    `store` is a folder for the run's calls and checkpoints. The same call on the same folder carries on, and with a
    higher budget or `min_ess` it extends the run. After Ctrl-C, the KeyboardInterrupt's `result` has the draws so far.
    `reuse` is an earlier result, its file or a store, whose model calls then serve this run.
    The settings, all optional, are `seed`, `emulate`, `particles`, `init`, `verify`, `min_ess`,
    `max_rhat`, `max_rounds`, `max_model_calls`, `max_seconds` and the others in docs/settings.md.
    Read `result.verdict` before using the draws.
    """
    require_model(model)
    if not isinstance(reuse, Result | str | os.PathLike | None):
        raise InputError(f"reuse must be a result, or the path of its file or of a store, not {type(reuse).__name__}.")
    earlier = reuse if isinstance(reuse, Result) else None
    parsed = Settings.parse(settings | {"reuse": "given" if earlier else reuse and os.fspath(reuse)})  # type: ignore[arg-type]
    for name in SERVICE_ONLY:
        if getattr(parsed, name) != Settings.model_fields[name].default:
            raise InputError(f"{name} is a setting of the service. Here, pass pool=RayPool({name}=...).")
    if pool is not None and not isinstance(pool, Pool):
        raise InputError(f"pool must be a steinray_workers.RayPool or None, not {type(pool).__name__}.")
    with ExitStack() as stack:
        kept = None if store is None else stack.enter_context(closing(LocalStore(store)))
        return sample_into(kept, model, parsed, pool, progress=progress, earlier=earlier)


def sample_into(
    store: LocalStore | None,
    model: Model | Callable[[], Model],
    settings: Settings,
    pool: Pool | None,
    *,
    progress: bool,
    earlier: Result | None = None,
) -> Result:
    """`earlier` is the result to reuse, where `settings.reuse` is not its path."""
    settings, memory = store.matching(settings) if store else settings.seeded(), machine_memory()
    redraws = Throttle(_REDRAW_SECONDS)

    def poll() -> None:
        if redraws.due:
            with redraws.doing():
                bar.show(run.progress())

    with ExitStack() as stack:
        workers = LocalWorkers(model, settings) if pool is None else pool._open(model, settings)
        stack.enter_context(closing(workers))
        if store:
            store.claim(workers, settings)
        archive = stack.enter_context(closing(Archive(store.files.archive if store else None, memory)))
        state = store.files.restore(partial(warnings.warn, stacklevel=2)) if store else None
        for warning in archive.warnings:
            warnings.warn(warning, stacklevel=3)
        bar = stack.enter_context(ProgressBar(enabled=progress))
        reused = partial(calls_in, earlier or settings.reuse) if settings.reuse else None
        run = Run(workers, settings, memory=memory, poll=poll, state=state, archive=archive, reused=reused)
        if store and isinstance(workers, LocalWorkers):  # on Ray, each run's actors get a fresh copy of the model
            stack.callback(store.note_code, workers)
        try:
            drive(run, store.files if store else None, lambda _: bar.show(run.progress()))
        except KeyboardInterrupt as interrupt:
            interrupt.result = run.result()  # type: ignore[attr-defined]
            interrupt.add_note(_after_interrupt(run, store))
            raise
        return run.result()


def _after_interrupt(run: Run, store: LocalStore | None) -> str:
    calls = f"{run.spent.tally.calls:,} model calls"
    if store:
        return f"The run and its {calls} are saved in {store.path}. Repeat the same call to carry on."
    return (
        f"The draws so far, from {calls}, are in this exception's `result`: in a notebook, `sys.last_value.result`. "
        "With store='a folder', an interrupted run can carry on."
    )
