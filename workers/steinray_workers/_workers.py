"""The method's workers, on a pool of Ray actors: handing out points, and finding one that kills its actor."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ray

from steinray._errors import ClusterError, ModelError
from steinray._models.base import Frame, Order, Points
from steinray._models.calls import Tally
from steinray._models.memo import CRASH, Call
from steinray._pool import Batch, Handle, Ledger, Poll, Workers
from steinray._types import Array
from steinray_workers._actor import LONGEST_TASK, Evaluated
from steinray_workers._actor_pool import ActorPool, Death, Task

_MOST_CRASHES = 10
_WORTH_SENDING = 0.03  # seconds of work, against about a millisecond to send a task
_EVEN, _ENOUGH_CHUNKS = 0.1, 8  # a coefficient of variation, and the chunks that it takes to trust a small one


class _Chunk(NamedTuple):
    points: Points
    tally: Tally
    seconds: float
    curvature: Handle


class RayWorkers(Workers):
    """Waits until one actor has loaded the model. `split` is how many ways a vectorized model's batch is cut."""

    def __init__(self, actors: ActorPool, *, split: int, call_timeout: float | None, poll: Poll) -> None:
        self._pool, self._split, self.call_timeout = actors, split, call_timeout
        self.seconds_per_point: dict[Order, float] = {}
        self.even = False  # the last round's points all took much the same time
        self.crashes_in_a_row = 0
        try:
            actors.work(lambda: None, lambda: actors.description is not None, poll)
        except BaseException:
            actors.close()
            raise
        assert actors.description
        self.description = actors.description

    def chunk_size(self, order: Order, total: int, left: int) -> int:
        """Chunks shrink as the round goes on, so that actors finish together even when points differ in cost."""
        if self.description.vectorized:  # its rounding may depend on the batch, so batches are the same every time
            return math.ceil(total / self._split)
        count, seconds = max(1, self._pool.placed), self.seconds_per_point.get(order)
        size = total / count  # where points cost the same, one task each is as balanced, and far less to send
        if not self.even:
            size = min(size, max(left / (4 * count), _WORTH_SENDING / (seconds or math.inf)))
        return min(math.ceil(size), max(1, int(LONGEST_TASK / seconds)) if seconds else total)

    def evaluate(self, x: Array, order: Order, frame: Frame, poll: Poll, ledger: Ledger) -> Batch:
        this = _Round(self, x, order, frame, ledger)
        self._pool.expect(len(x))
        self._pool.work(this.next_task, lambda: this.missing == 0, poll)
        chunks = [this.chunks[start] for start in sorted(this.chunks)]
        sizes, seconds = np.array([(len(chunk.points), chunk.seconds) for chunk in chunks]).T
        self.seconds_per_point[order] = mean = max(seconds.sum() / len(x), 1e-9)
        spread = np.sqrt(np.mean((seconds - sizes * mean) ** 2 / sizes))  # of one point's seconds
        self.even = (self.even or len(chunks) >= _ENOUGH_CHUNKS) and spread < _EVEN * mean
        parts = [(chunk.curvature, len(chunk.points)) for chunk in chunks if order >= Order.CURVATURE]
        tally = sum((chunk.tally for chunk in chunks), Tally())
        return Batch(Points.concatenate([chunk.points for chunk in chunks]), tally, parts)

    def ask(self, method: str, batches: Sequence[Any], poll: Poll) -> list[Any]:
        return [result for result, _ in self._call_all("ask", [(method, batch) for batch in batches], poll)]

    def map(
        self, function: Callable[..., tuple[Any, Any]], tasks: Sequence[tuple[Any, ...]], poll: Poll
    ) -> list[tuple[Any, Handle]]:
        return self._call_all("run", [(function, *task) for task in tasks], poll)

    def _call_all(self, method: str, calls: Sequence[tuple[Any, ...]], poll: Poll) -> list[tuple[Any, Handle]]:
        results: dict[int, tuple[Any, Handle]] = {}

        def task(index: int, crashes: int = 0) -> Task:
            def died(death: Death) -> None:
                if crashes + death.own_fault >= _MOST_CRASHES // 2:
                    if method == "ask":
                        raise ModelError("The model keeps crashing its process.")
                    raise ClusterError("Actors keep dying in the Newton solve, probably for lack of memory.")
                queue.appendleft(task(index, crashes + death.own_fault))

            return Task(method, calls[index], lambda result, kept: results.update({index: (result, kept)}), died)

        queue = deque(map(task, range(len(calls))))
        self._pool.work(lambda: queue.popleft() if queue else None, lambda: len(results) == len(calls), poll)
        return [results[index] for index in range(len(calls))]

    def share(self, value: Any) -> Handle:
        return ray.put(value)

    def close(self) -> None:
        self._pool.close()


class _Round:
    """One batch of points. A point is rejected only when it has killed two actors, the second time on its own."""

    def __init__(self, workers: RayWorkers, x: Array, order: Order, frame: Frame, ledger: Ledger) -> None:
        self.chunks: dict[int, _Chunk] = {}
        self.missing = len(x)
        self._workers, self._x, self._order, self._frame, self._ledger = workers, x, order, frame, ledger
        self._crash_inputs = np.array(
            [order], "<f8"
        ).tobytes()  # a point may survive its value, but not its differences
        self._handed_out = 0
        self._retries: deque[Callable[[], Task]] = deque()

    def next_task(self) -> Task | None:
        if self._retries:
            return self._retries.popleft()()
        start, total = self._handed_out, len(self._x)
        if start == total:
            return None
        self._handed_out = min(total, start + self._workers.chunk_size(self._order, total, total - start))
        return self._evaluation(start, self._handed_out, kills=0)

    def _retry(self, start: int, end: int, kills: int, *, one_by_one: bool = False) -> None:
        spans = [(i, i + 1) for i in range(start, end)] if one_by_one else [(start, end)]
        self._retries.extendleft(partial(self._evaluation, *span, kills) for span in reversed(spans))

    def _store(self, start: int, result: Evaluated, kept: Handle) -> None:
        assert result.points is not None
        self.chunks[start] = _Chunk(result.points, result.tally, result.seconds, kept)
        self.missing -= len(result.points)

    def _evaluation(self, start: int, end: int, kills: int) -> Task:
        ledger, rows, vectorized = self._ledger, slice(start, end), self._workers.description.vectorized
        known = ledger.known(rows)
        if crashes := [call for call in known if call.function == CRASH and call.inputs == self._crash_inputs]:
            if end - start == 1:
                return self._rejection(start, crashes[0], recalled=True)
            self._retry(start, end, kills=1, one_by_one=True)
            return self._retries.popleft()()

        def done(result: Evaluated, kept: Handle) -> None:
            del ledger.under_way[start]
            if result.calls:
                ledger.add(result.calls)
            if result.error:
                raise result.error
            if result.calls or result.tally.calls:
                self._workers.crashes_in_a_row = 0
            if result.points is None:  # one by one, each goes over only its own calls again
                self._retry(start, end, kills, one_by_one=not vectorized)
            else:
                self._store(start, result, kept)

        def died(death: Death) -> None:
            del ledger.under_way[start]
            # A vectorized batch gets a second try whole, so that a stray kill cannot change how it rounds.
            if not death.own_fault or (not kills and (vectorized or end - start == 1)):
                self._retry(start, end, kills + death.own_fault)
            elif end - start > 1:
                self._retry(start, end, kills=1, one_by_one=True)
            else:
                crash = Call(
                    ledger.points[start],
                    ledger.round,
                    CRASH,
                    self._crash_inputs,
                    b"",
                    death.seconds,
                    self._cause(death),
                )
                ledger.add([crash])
                self._retries.appendleft(partial(self._rejection, start, crash, recalled=False))

        ledger.under_way[start] = time.monotonic()
        arguments = self._x[rows], self._order, self._frame, ledger.points[rows], ledger.round, known
        return Task("evaluate", arguments, done, died)

    def _cause(self, death: Death) -> str:
        timeout = self._workers.call_timeout
        if death.out_of_memory:
            return "the model ran out of memory"
        if timeout is not None and death.seconds >= timeout:
            return f"the model timed out (call_timeout={timeout:g})"
        return "the model crashed its process"

    def _rejection(self, index: int, crash: Call, *, recalled: bool) -> Task:
        workers = self._workers

        def done(result: Evaluated, kept: Handle) -> None:
            assert result.points is not None
            workers.crashes_in_a_row += not recalled
            if workers.crashes_in_a_row >= _MOST_CRASHES:
                layout, point = workers.description.layout, result.points.values[0]
                message = f"At {_MOST_CRASHES} points in a row, {crash.failure}. The last was {layout.describe(point)}."
                raise ModelError(message, parameters=layout.plain(point))
            self._store(index, result if crash.round >= self._ledger.round else replace(result, tally=Tally()), kept)

        def died(_: Death) -> None:
            self._retries.appendleft(partial(self._rejection, index, crash, recalled=recalled))

        return Task("reject", (self._x[index : index + 1], self._order, crash.failure), done, died)
