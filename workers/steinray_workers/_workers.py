"""The method's workers, on a pool of Ray actors: handing out points, and finding one that kills its actor."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ray

from steinray._errors import ClusterError, ModelError
from steinray._models.base import Order, Points
from steinray._models.calls import Tally
from steinray._pool import Batch, Handle, Poll, Workers
from steinray._types import Array
from steinray_workers._actor_pool import ActorPool, Death, Task

_MOST_CRASHES = 10
_WORTH_SENDING = 0.03  # seconds of work, against about a millisecond to send a task
_EVEN, _ENOUGH_CHUNKS = 0.1, 8  # a coefficient of variation, and the chunks that it takes to trust a small one
_Chunk: TypeAlias = tuple[Points, Tally, float]  # and its seconds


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
        count = max(1, self._pool.placed)
        if self.even:  # one task each is then as balanced, and far less to send
            return math.ceil(total / count)
        enough = _WORTH_SENDING / self.seconds_per_point.get(order, math.inf)
        return math.ceil(min(max(left / (4 * count), enough), total / count))

    def evaluate(self, x: Array, order: Order, scale: Array | None, poll: Poll) -> Batch:
        this = _Round(self, x, order, scale)
        self._pool.work(this.next_task, lambda: this.missing == 0, poll)
        results, handles = zip(*(this.chunks[start] for start in sorted(this.chunks)), strict=True)
        sizes, seconds = np.array([(len(points), seconds) for points, _, seconds in results]).T
        self.seconds_per_point[order] = mean = max(seconds.sum() / len(x), 1e-9)
        spread = np.sqrt(np.mean((seconds - sizes * mean) ** 2 / sizes))  # of one point's seconds
        self.even = (self.even or len(results) >= _ENOUGH_CHUNKS) and spread < _EVEN * mean
        parts = [(handle, len(points)) for handle, (points, _, _) in zip(handles, results, strict=True)]
        tally = sum((tally for _, tally, _ in results), Tally())
        return Batch(
            Points.concatenate([points for points, _, _ in results]), tally, parts * (order >= Order.CURVATURE)
        )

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

    def __init__(self, workers: RayWorkers, x: Array, order: Order, scale: Array | None) -> None:
        self.chunks: dict[int, tuple[_Chunk, Handle]] = {}
        self.missing = len(x)
        self._workers, self._x, self._order, self._scale = workers, x, order, scale
        self._handed_out = 0
        self._retries: deque[Task] = deque()

    def next_task(self) -> Task | None:
        if self._retries:
            return self._retries.popleft()
        start, total = self._handed_out, len(self._x)
        if start == total:
            return None
        self._handed_out = min(total, start + self._workers.chunk_size(self._order, total, total - start))
        return self._evaluation(start, self._handed_out, kills=0)

    def _store(self, start: int, result: _Chunk, kept: Handle) -> None:
        self.chunks[start] = result, kept
        self.missing -= len(result[0])

    def _evaluation(self, start: int, end: int, kills: int) -> Task:
        def done(result: _Chunk, kept: Handle) -> None:
            if result[1].calls:
                self._workers.crashes_in_a_row = 0
            self._store(start, result, kept)

        def died(death: Death) -> None:
            # A vectorized batch gets a second try whole, so that a stray kill cannot change how it rounds.
            whole = self._workers.description.vectorized and not kills
            if not death.own_fault or whole or (end - start == 1 and not kills):
                self._retries.appendleft(self._evaluation(start, end, kills + death.own_fault))
            elif end - start > 1:
                self._retries.extend(self._evaluation(i, i + 1, kills=1) for i in range(start, end))
            else:
                self._retries.appendleft(self._rejection(start, death))

        return Task("evaluate", (self._x[start:end], self._order, self._scale), done, died)

    def _rejection(self, index: int, death: Death) -> Task:
        workers, timeout = self._workers, self._workers.call_timeout
        what = "the model ran out of memory" if death.out_of_memory else "the model crashed its process"
        if timeout is not None and death.seconds >= timeout and not death.out_of_memory:
            what = f"the model timed out (call_timeout={timeout:g})"

        def done(result: _Chunk, kept: Handle) -> None:
            workers.crashes_in_a_row += 1
            if workers.crashes_in_a_row >= _MOST_CRASHES:
                layout, point = workers.description.layout, result[0].values[0]
                message = f"At {_MOST_CRASHES} points in a row, {what}. The last was {layout.describe(point)}."
                raise ModelError(message, parameters=layout.plain(point))
            self._store(index, result, kept)

        def died(_: Death) -> None:
            self._retries.appendleft(self._rejection(index, death))

        return Task("reject", (self._x[index : index + 1], self._order, what), done, died)
