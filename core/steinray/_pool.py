"""The protocol between the method and whatever runs the model, and its in-process form."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from steinray._errors import InputError
from steinray._models.base import Description, Frame, Model, Order, Points
from steinray._models.calls import CallLog, Tally
from steinray._models.loading import target_of
from steinray._models.memo import Call, Memo
from steinray._settings import Settings
from steinray._threads import user_threads
from steinray._types import Array

# Stands for a value that stays with the workers. Given to `map`, it arrives as that value.
Handle: TypeAlias = Any
# Called often while work is under way. It ends the work by raising.
Poll: TypeAlias = Callable[[], None]


class LostData(Exception):
    """The value behind a handle went down with its node."""


@dataclass(frozen=True)
class Batch:
    """One round's results. `parts` holds the curvature: a handle, and its count of consecutive points."""

    points: Points
    tally: Tally
    parts: Sequence[tuple[Handle, int]]
    rows: Array | None = None  # where some points were the same: which of those in `parts` each one is


@dataclass
class Ledger:
    """One round's link to the archive, and what it has under way."""

    points: Sequence[bytes]  # the fingerprint of each
    round: int
    known: Callable[[slice], list[Call]]  # the earlier calls that some of the points may recall
    add: Callable[[list[Call]], None]  # takes new calls as soon as they have returned
    under_way: dict[int, float] = field(
        default_factory=dict
    )  # when each call that is being made began, at the earliest


class Workers(ABC):
    """One job's workers, with its model loaded."""

    description: Description

    @abstractmethod
    def evaluate(self, x: Array, order: Order, frame: Frame, poll: Poll, ledger: Ledger) -> Batch: ...

    @abstractmethod
    def ask(self, method: str, batches: Sequence[Any], poll: Poll) -> list[Any]:
        """Calls the named method of the model's Target on each batch."""

    @abstractmethod
    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]], poll: Poll
    ) -> list[tuple[Any, Handle]]:
        """Runs a pure `function(*task)` for each task. Its first result comes back, and its second stays."""

    @abstractmethod
    def share(self, value: Any) -> Handle: ...

    @abstractmethod
    def close(self) -> None: ...


class Pool(ABC):
    """What `sample` takes as `pool`."""

    @abstractmethod
    def _open(self, model: Model | Callable[[], Model], settings: Settings) -> Workers: ...


_POLL_SECONDS = 0.1


class LocalWorkers(Workers):
    """Runs the model in this process. A handle is the value itself."""

    def __init__(self, model: Model | Callable[[], Model], settings: Settings) -> None:
        for name in ("call_timeout", "load_timeout"):
            if getattr(settings, name) not in (None, Settings.model_fields[name].default):
                raise InputError(f"{name} needs Ray, which can end a call. Pass pool=RayPool(...), or use the service.")
        self._target = target_of(model)
        self.description = self._target.description

    def evaluate(self, x: Array, order: Order, frame: Frame, poll: Poll, ledger: Ledger) -> Batch:
        polled = time.monotonic()

        def before_call(_: int) -> None:
            nonlocal polled
            ledger.under_way[0] = now = time.monotonic()
            if now - polled > _POLL_SECONDS:
                polled = now
                poll()

        memo = Memo(ledger.points, ledger.round, ledger.known(slice(None)), ledger.add)
        with user_threads():
            points, tally, curvature = frame.evaluate(self._target, x, order, CallLog(before_call, memo=memo))
        return Batch(points, tally, [] if curvature is None else [(curvature, len(x))])

    def ask(self, method: str, batches: Sequence[Any], poll: Poll) -> list[Any]:
        with np.errstate(all="ignore"):
            return [getattr(self._target, method)(batch) for batch in batches]

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]], poll: Poll
    ) -> list[tuple[Any, Handle]]:
        return [function(*task) for task in tasks]

    def share(self, value: Any) -> Handle:
        return value

    def close(self) -> None:
        """There is nothing to release."""
