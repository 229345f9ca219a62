"""Sampling without the service."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from steinray._errors import InputError
from steinray._memory import machine_memory
from steinray._method.outcome import result_of
from steinray._method.run import Run
from steinray._models.base import Model
from steinray._models.loading import require_model
from steinray._pool import LocalWorkers, Pool
from steinray._progress import ProgressBar
from steinray._results.result import Result
from steinray._settings import Settings

SERVICE_ONLY = ("workers", "cpus_per_worker", "gpus_per_worker")


def sample(
    model: Model | Callable[[], Model], *, pool: Pool | None = None, progress: bool = True, **settings: Any
) -> Result:
    """Samples the posterior of `model`, in this process or on `pool`, and checks the draws.

    `model` may be a function with no arguments that builds the model; each worker then builds its own.
    The settings, all optional, are `particles`, `seed`, `init`, `max_iterations`, `tolerance`, `verify`, `min_ess`,
    `max_rhat`, `max_rounds`, `max_model_calls`, `max_seconds` and the others in docs/settings.md.
    Read `result.verdict` before using the draws.
    """
    require_model(model)
    parsed = Settings.parse(settings).seeded()
    for name in SERVICE_ONLY:
        if getattr(parsed, name) != Settings.model_fields[name].default:
            raise InputError(f"{name} is a setting of the service. Here, pass pool=RayPool({name}=...).")
    if pool is not None and not isinstance(pool, Pool):
        raise InputError(f"pool must be a steinray_workers.RayPool or None, not {type(pool).__name__}.")
    workers = LocalWorkers(model, parsed) if pool is None else pool._open(model, parsed)
    with closing(workers), ProgressBar(enabled=progress) as bar:
        run = Run(workers, parsed, memory=machine_memory())
        while not run.finished:
            run.step()
            bar.show(run.progress())
    return result_of(run.state, parsed, run.description)
