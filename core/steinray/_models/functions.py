"""Calling one of the user's functions: building its argument, and recalling or recording its result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from steinray._errors import ModelError
from steinray._layout import Layout
from steinray._models.calls import CallFailed, CallLog, Unreachable, WrongResult, described, shaped
from steinray._models.memo import MODEL_FUNCTIONS, Call
from steinray._types import Array


class Arguments:
    """Builds `p` from a flat point: a vector, or a dict with the fixed values and without the `hidden` names."""

    def __init__(
        self,
        layout: Layout,
        *,
        named: bool,
        fixed: Mapping[str, Array] | None = None,
        hidden: frozenset[str] = frozenset(),
        order: Sequence[str] | None = None,
    ) -> None:
        self.layout = layout
        self._order = [name for name in order or layout.names if name not in hidden]
        self._named, self._hidden = named, hidden
        self._fixed = {name: value for name, value in (fixed or {}).items() if name not in hidden}
        self._parts = [
            (name, layout.slices[name], shape)
            for name, shape in zip(layout.names, layout.shapes, strict=True)
            if name not in hidden
        ]

    def one(self, row: Array) -> Any:
        row = row.copy()  # the user's function may write to it
        if not self._named:
            return row
        p = {name: row[part].reshape(shape) if shape else row[part.start] for name, part, shape in self._parts}
        for name, value in self._fixed.items():
            p[name] = value.copy()[()]
        return {name: p[name] for name in self._order} if self._fixed else p

    def many(self, rows: Array) -> Any:
        if not self._named:
            return rows.copy()
        p = {name: rows[:, part].reshape(len(rows), *shape).copy() for name, part, shape in self._parts}
        p |= {name: np.repeat(value[None], len(rows), 0) for name, value in self._fixed.items()}
        return {name: p[name] for name in self._order}

    def hint(self, error: BaseException) -> str:
        """Words to add to the failure of a function that asked for a hidden parameter."""
        withheld = isinstance(error, KeyError) and error.args and any(error.args[0] == name for name in self._hidden)
        return " (it is not given a parameter that the noise or another prior names)" if withheld else ""

    def free(self) -> Array:
        """For each number of `p`, flattened in order, whether it is sampled."""
        sizes = {name: part.stop - part.start for name, part, _ in self._parts}
        counts = [sizes[name] if name in sizes else self._fixed[name].size for name in self._order]
        return np.repeat(np.array([name in sizes for name in self._order], bool), counts)


_ALWAYS_KEPT = 4096  # bytes of output, which take less time to store than any Python function takes to call
_SECONDS_PER_BYTE, _SECONDS_PER_RECORD = 2e-9, 1e-5  # about what it takes to store a call


def _worth_keeping(output: Array, seconds: float) -> bool:
    """False for a call of one point or many that can be made again sooner than its output can be stored."""
    if len(output) == 1 and output.nbytes <= _ALWAYS_KEPT:
        return True
    return seconds > _SECONDS_PER_RECORD * len(output) + _SECONDS_PER_BYTE * output.nbytes


@dataclass
class _Request:
    """The points of one use of a function, and their results so far."""

    values: Array
    owners: Array  # the row of the batch that each point serves
    out: Array
    counts: Array  # the point has been counted in this use, so a result that is not finite must be too
    log: CallLog


@dataclass(frozen=True)
class UserFunction:
    """One of the user's functions. A call that raises gives NaN. A result of the wrong shape is an error."""

    function: Callable[[Any], Any]
    name: str
    shape: tuple[int, ...]
    arguments: Arguments
    vectorized: bool
    # Applied to each result, and the shape of its particle axis, before its own shape is checked.
    prepare: Callable[[Any, tuple[int, ...]], Any] | None = None
    used: Array | None = None  # the entries along the first axis that matter. None: all
    inputs: Array | None = None  # the columns of a point that the function is given. None: all
    # Takes a result that is no array, and the rows that it serves. Gives their `used` entries, or None to decline.
    expand: Callable[[Any, Array], Array | None] | None = None

    def __call__(self, values: Array, log: CallLog, owners: Array) -> Array:
        """The results (n, *shape) at `values` (n, d), which serve the rows `owners` of the batch.

        A point that is not finite is never passed on.
        """
        n = len(values)
        request = _Request(values, owners, np.full((n, *self.shape), np.nan), np.zeros(n, bool), log)
        rows = np.flatnonzero(np.isfinite(values).all(1))
        # A batch that raises is tried again point by point, to find the guilty ones.
        if not (self.vectorized and len(rows) > 1 and (self._recall(request, rows) or self._call(request, rows))):
            for row in rows[:, None]:
                _ = self._recall(request, row) or self._call(request, row)
        out = request.out if self.used is None else np.ascontiguousarray(request.out[:, self.used])
        flat = out.reshape(n, int(np.prod(out.shape[1:])))
        bad = np.flatnonzero(request.counts & ~np.isfinite(flat).all(1))
        log.returned_not_finite(self.name, values[bad], flat[bad])
        return out

    def whole_output(self, inputs: Array, log: CallLog) -> Array:
        """The result at one point, with no entry left out, from the inputs as the archive keeps them."""
        values = np.zeros((1, self.arguments.layout.size))
        values[0, slice(None) if self.inputs is None else self.inputs] = inputs
        return replace(self, used=None)(values, log, np.zeros(1, int))[0]

    def attempt(self, call: Callable[[], Any], point: Array, log: CallLog) -> Any:
        """Runs more of the user's code for one `point`, under the time limit of a call. NaN if it raises."""
        if log.before_call:
            log.before_call(1)
        try:
            return call()
        except Unreachable:
            raise
        except (Exception, SystemExit) as error:
            failure = described(self.name, error)
        finally:
            if log.after_call:
                log.after_call()
        log.failed(point, *failure)
        return np.nan

    def as_returned(self, point: Array, log: CallLog) -> Any:
        """The result at one point, neither checked nor archived. A vectorized function gets a batch of one."""
        p = self.arguments.many(point[None]) if self.vectorized else self.arguments.one(point)
        return self.attempt(partial(self.function, p), point, log)

    def as_array(self, result: Any, point: Array, log: CallLog) -> Array:
        """What `as_returned` gave, with its shape checked."""
        request = _Request(point[None], np.zeros(1, int), np.empty((1, *self.shape)), np.zeros(1, bool), log)
        self._take_result(request, np.zeros(1, int), result)
        return request.out[0]

    def _inputs(self, point: Array) -> bytes:
        return (point if self.inputs is None else point[self.inputs]).astype("<f8", copy=False).tobytes()

    def _recall(self, request: _Request, rows: Array) -> bool:
        """Answers all of `rows` from earlier calls, or none: a vectorized model may round differently in a part."""
        if (memo := request.log.memo) is None or memo.empty:
            return False
        calls = []
        for row in rows:
            if (call := memo.find(request.owners[row], self.name, self._inputs(request.values[row]))) is None:
                return False
            calls.append(call)
        for row, call in zip(rows, calls, strict=True):
            memo.seconds_recalled += call.seconds
            if not call.failure:
                request.out[row] = np.frombuffer(call.output, "<f8").reshape(self.shape)
            if memo.is_news(request.owners[row], call):
                self._count(request, [row], call.failure, call.traceback)
        return True

    def _call(self, request: _Request, rows: Array) -> bool:
        """Calls the function once, for all of `rows`. False if it failed."""
        values, log = request.values[rows], request.log
        p = self.arguments.many(values) if self.vectorized else self.arguments.one(values[0])
        if log.before_call:
            log.before_call(len(rows))
        began, failure = time.perf_counter(), ("", "")
        try:
            result = self.function(p)
        except Unreachable:
            raise
        except (Exception, SystemExit) as error:
            if len(rows) > 1:
                return False
            what, traceback = described(self.name, error)
            failure = what + self.arguments.hint(error), traceback
        finally:
            if log.after_call:
                log.after_call()
        seconds = time.perf_counter() - began
        if not failure[0] and self.expand and (expanded := self.expand(result, rows)) is not None:
            # It is not archived, so that its products count the same whenever it is asked for.
            request.out[rows[:, None], np.arange(self.shape[0]) if self.used is None else self.used] = expanded
            return True
        if not failure[0]:
            failure = self._take_result(request, rows, result)
        self._count(request, rows, *failure)
        self._keep(request, rows, seconds, failure)
        return True

    def _take_result(self, request: _Request, rows: Array, result: Any) -> tuple[str, str]:
        """Checks the result's shape, and stores it. Gives the failure, if its shape shows that the model gave up."""
        if isinstance(result, float) and ((not self.shape and len(rows) == 1) or not np.isfinite(result)):
            request.out[rows] = result
            return "", ""
        particles = (len(rows),) if self.vectorized else ()
        try:
            prepared = self.prepare(result, particles) if self.prepare else result
            request.out[rows] = shaped(prepared, particles + self.shape, points=len(rows))
        except WrongResult as wrong:
            if wrong.cut_short and self.name in MODEL_FUNCTIONS and not self.vectorized:  # as solve_ivp's can be
                return described(self.name, CallFailed(f"{self.name} {wrong}"))
            layout, first = self.arguments.layout, request.values[rows[0]]
            raise ModelError(
                f"{self.name} {wrong} at {layout.describe(first)}.", parameters=layout.plain(first)
            ) from None
        return "", ""

    def _count(self, request: _Request, rows: Array | list[int], failure: str, traceback: str) -> None:
        request.log.calls += len(rows) if self.name in MODEL_FUNCTIONS else 0
        if failure:
            request.log.failed(request.values[rows[0]], failure, traceback)
        else:
            request.counts[rows] = True

    def _keep(self, request: _Request, rows: Array, seconds: float, failure: tuple[str, str]) -> None:
        output = request.out[rows].astype("<f8", copy=False)
        if (memo := request.log.memo) is None or not (failure[0] or _worth_keeping(output, seconds)):
            return
        calls = []
        for row, result in zip(rows, output, strict=True):
            owner, stored = request.owners[row], b"" if failure[0] else result.tobytes()
            inputs = self._inputs(request.values[row])
            calls.append(Call(memo.points[owner], memo.round, self.name, inputs, stored, seconds / len(rows), *failure))
            memo.is_news(owner, calls[-1])  # it has just been counted
        memo.add(calls)
