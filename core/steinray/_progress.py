"""How far a run has come, and the bar that shows it."""

import sys
from types import TracebackType
from typing import Any, Literal, Self

from pydantic import BaseModel

_FAR_LONGER = 10  # times the median. A stiff solver can take several times as long, and still end
_WORTH_SAYING = 3  # seconds. A shorter wait may be the machine's own


class Progress(BaseModel):
    """What has been spent, and a rough estimate of what is left."""

    stage: Literal["start", "transport", "verify"] | None = None
    iteration: int = 0
    rounds: int = 0
    model_calls: int = 0
    failed_calls: int = 0
    seconds: float = 0.0
    rounds_left: int | None = None
    model_calls_left: int | None = None
    seconds_left: float | None = None
    calls_under_way: int = 0
    oldest_call_seconds: float | None = None
    usual_call_seconds: float | None = None  # the median of the latest calls
    emulator: dict[str, Any] | None = None  # its bound against its calls, while the run has one

    def straggler(self) -> str | None:
        """A sentence, if a call has run far longer than its fellows."""
        oldest, usual = self.oldest_call_seconds, self.usual_call_seconds
        if oldest is None or usual is None or oldest < max(_FAR_LONGER * usual, _WORTH_SAYING):
            return None
        return (
            f"Waiting for a model call that has run for {_clock(oldest)}, where most take {usual:.2g} s. "
            "It may have hung: call_timeout would end such calls."
        )


class ProgressBar:
    """A bar on standard error. In a log file it writes a line for each stage, and one every 10 seconds."""

    def __init__(self, *, enabled: bool = True) -> None:
        self._enabled = enabled
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar: Any = None
        self._written: Progress | None = None
        self._last: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._last and self._last is not self._written:
            print(_line(self._last), file=sys.stderr, flush=True)

    def show(self, progress: Progress) -> None:
        if not self._enabled or progress.stage is None:
            return
        self._last = progress
        if self._live:
            self._draw(progress)
        elif (
            not self._written or self._written.stage != progress.stage or progress.seconds > self._written.seconds + 10
        ):
            self._written = progress
            print(_line(progress), file=sys.stderr, flush=True)

    def _draw(self, progress: Progress) -> None:
        total = progress.rounds + (progress.rounds_left or 0)
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=total, bar_format="{bar:16} {desc}", miniters=0, dynamic_ncols=True)
        self._bar.total = total
        self._bar.set_description_str(_line(progress), refresh=False)
        self._bar.update(progress.rounds - self._bar.n)


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def _line(progress: Progress) -> str:
    failed = f" ({progress.failed_calls:,} failed)" if progress.failed_calls else ""
    left = f", about {_clock(progress.seconds_left)} left" if progress.seconds_left else ""
    spent = f"round {progress.rounds}, {progress.model_calls:,} calls{failed}, {_clock(progress.seconds)}"
    oldest = progress.oldest_call_seconds or 0
    busy = f"; {progress.calls_under_way} under way, the oldest for {_clock(oldest)}" if oldest >= _WORTH_SAYING else ""
    return f"{progress.stage:<9} {spent}{left}{busy}"
