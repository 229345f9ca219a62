"""A run's files, its checkpoint and its archive of calls, and running it to its end while they are kept up to date."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from steinray._errors import ModelError
from steinray._files import write_whole
from steinray._method import checkpoint
from steinray._method.evaluation.archive import overflow_of
from steinray._method.run import Run
from steinray._method.state import State
from steinray._models.calls import Unreachable

_CHECKPOINT_SECONDS = 0.25  # the least time between checkpoints. The archive holds the calls since the last one
_TIME_SHARE = 20  # a chore takes at most one part in this many of the time


class Throttle:
    """Spaces out a chore: by at least `seconds`, and so that it takes a small share of the time."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._next = seconds, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def doing(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._next = began + max(self._seconds, _TIME_SHARE * (time.monotonic() - began))


@dataclass(frozen=True)
class RunFiles:
    checkpoint: Path
    archive: Path

    def restore(self, warn: Callable[[str], None]) -> State | None:
        """The last checkpoint. Without a whole one, the run starts again from its seed, and the archive answers it."""
        try:
            return checkpoint.loads(self.checkpoint.read_bytes())
        except FileNotFoundError:
            return None
        except checkpoint.DamagedCheckpoint as error:
            warn(f"{self.checkpoint}: {error}. Starting again, with the calls that were made")
            return None

    def save(self, run: Run) -> None:
        run.archive.sync(now=True)
        write_whole(self.checkpoint, checkpoint.dumps(run.state))

    def remove(self) -> None:
        for path in (self.checkpoint, self.archive, overflow_of(self.archive)):
            path.unlink(missing_ok=True)


def drive(run: Run, files: RunFiles | None, after_step: Callable[[State], None]) -> None:
    """Steps until the run has finished, or raises. `after_step` is given the state before each step."""
    checkpoints = Throttle(_CHECKPOINT_SECONDS)
    try:
        while not run.finished:
            before = run.state
            run.step()
            if files is None or run.finished or run.state.stage != before.stage or checkpoints.due:
                with checkpoints.doing():
                    if files:
                        files.save(run)
                if not run.state.abandoned:
                    run.archive.drop_overflow()
            after_step(before)
    except BaseException as error:
        if files:
            with contextlib.suppress(OSError):
                _save_after(error, run, files)
        raise


def _save_after(error: BaseException, run: Run, files: RunFiles) -> None:
    """Keeps all that can be trusted, so that the run can go on once the cause of `error` has gone."""
    if isinstance(error, ModelError) and not isinstance(error, Unreachable) and run.state.stage == "start":
        files.remove()  # the model never worked, so they hold a broken model's values
        return
    if isinstance(error, ModelError):
        run.archive.retract_failures(since=run.state.spent.rounds + 1)
    files.save(run)
