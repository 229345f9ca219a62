"""Running on this machine, with no service: in which store, on which workers, and what to say when it stops early."""

import contextlib
import hashlib
import itertools
import json
import shutil
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from steinray._errors import InputError
from steinray._jobs.wire import default_data_dir
from steinray._pool import Pool
from steinray._results.result import Result
from steinray._sample import sample_into
from steinray._settings import SERVICE_ONLY, Settings
from steinray._store.local import LocalStore, StoreInUse, StoreMismatch, fixed_settings
from steinray_cli._output import DONE, note


@contextlib.contextmanager
def _workers(settings: Settings, *, on_ray: bool) -> Iterator[Pool | None]:
    if not on_ray:
        yield None
        return
    from steinray_workers import RayPool  # Ray is slow to import, and the other commands do not need it

    shape = {name: getattr(settings, name) for name in SERVICE_ONLY}
    with contextlib.redirect_stdout(sys.stderr), RayPool(**shape) as pool:  # the model may print
        # A batch scheduler sends this at a job's time limit. Ray has just replaced its handler with one that exits.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        yield pool


def _default_store(name: str, settings: Settings) -> LocalStore | None:
    """The same command finds the same folder, and two that run at once get one each."""
    key = hashlib.sha256(json.dumps([name, fixed_settings(settings)]).encode()).hexdigest()[:16]
    for number in itertools.count():
        try:
            (home := default_data_dir().expanduser()).mkdir(0o700, parents=True, exist_ok=True)
            return LocalStore(home / "runs" / f"{key}-{number}")
        except StoreInUse:
            continue
        except (InputError, OSError) as error:
            note(f"This run cannot be kept, so it cannot carry on after an interruption: {error}")
            break
    return None


def _sampled(store: LocalStore | None, model: Any, settings: Settings, pool: Pool | None, *, own: bool) -> Result:
    """`own` says that the store is the command's, not the user's, so another model may replace what it holds."""
    try:
        return sample_into(store, model, settings, pool, progress=True)
    except StoreMismatch:
        if not (store and own):
            raise
        note(
            f"The model has changed since it last ran, so this run begins anew. The old one is in {store.set_aside()}."
        )
    return sample_into(store, model, settings, pool, progress=True)


def run_here(
    model: Any,
    given: dict[str, Any],
    deliver: Callable[[Result], int],
    *,
    store: Path | None,
    name: str | None,
    on_ray: bool,
) -> int:
    """Gives the exit code. With no `store`, a run that has a `name` is kept in a default one until it ends well."""
    settings = Settings.parse(given)
    kept = LocalStore(store) if store is not None else _default_store(name, settings) if name else None
    with contextlib.closing(kept) if kept else contextlib.nullcontext():
        if kept and kept.begun:
            kept.matching(settings)  # before Ray starts
            note(f"Carrying on with the run in {kept.path}.")
        try:
            with _workers(settings, on_ray=on_ray) as pool:
                result = _sampled(kept, model, settings, pool, own=store is None)
        except KeyboardInterrupt:
            if kept and kept.begun:
                note(f"Interrupted. The run is saved in {kept.path}. Repeat the command to carry on.")
            raise
        finally:
            if kept and store is None and not kept.begun:
                shutil.rmtree(kept.path, ignore_errors=True)
        code = deliver(result)
        if kept and code != DONE:
            note(f"The run is saved in {kept.path}. Repeat the command with a higher budget to carry on.")
        elif kept and store is None:
            shutil.rmtree(kept.path, ignore_errors=True)
        return code
