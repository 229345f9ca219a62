"""A simulator behind a UM-Bridge server."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from steinray._errors import InputError, ModelError, suggestion
from steinray._models.calls import CallFailed, positive_seconds
from steinray._models.external.answers import asked_once
from steinray._models.external.base import Connected, External
from steinray._models.external.umbridge_http import Server, checked_url, without_password
from steinray._models.functions import Arguments
from steinray._models.outputs import Outputs
from steinray._types import Array

DEFAULT_TIMEOUT = 3600.0


class UMBridge(External):
    """A forward model that is the model `name` of the UM-Bridge server at `url`, asked with `config`.

    The parameters, fixed ones too, fill the server's input vectors in their order of declaration. Its output vectors,
    end to end, are the prediction. Its ApplyJacobian or Gradient is used if it has one, unless `derivatives=False`.

    A request that takes over `timeout` seconds is a failed call. Each worker makes one request at a time, and
    `max_concurrent` bounds the requests from each machine further. Nothing is sent until sampling starts.
    """

    def __init__(
        self,
        url: str,
        name: str,
        config: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = DEFAULT_TIMEOUT,
        max_concurrent: int | None = None,
        derivatives: bool = True,
    ) -> None:
        self._url, self._timeout = checked_url(url), positive_seconds("timeout", timeout)
        if not isinstance(name, str) or not name:
            raise InputError(f"name must be the name of one of the server's models, such as 'forward', not {name!r}.")
        try:
            self._config = json.loads(json.dumps({**(config or {})}, allow_nan=False, default=lambda a: a.tolist()))
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"config must be a dict that JSON can hold, not {config!r:.100}.") from None
        if max_concurrent is not None and (type(max_concurrent) is not int or max_concurrent < 1):
            raise InputError(f"max_concurrent must be a positive integer, or None, not {max_concurrent!r}.")
        self._name, self._max_concurrent, self._derivatives = name, max_concurrent, bool(derivatives)
        self._opened: _Remote | None = None

    def __repr__(self) -> str:
        return f"UMBridge({without_password(self._url)!r}, {self._name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}

    def __call__(self, p: Any) -> Array:
        """Evaluates the model once."""
        self._opened = self._opened or self._open()
        return self._opened.evaluate(p)

    def _open(self) -> "_Remote":
        try:
            return _Remote(Server(self._url, self._timeout, self._max_concurrent), self._name, self._config)
        except CallFailed as error:
            raise ModelError(f"The model cannot be loaded: {str(error).rstrip('.')}.") from None

    def _connect(self, arguments: Arguments, outputs: Outputs | None) -> Connected:
        remote, free = self._open(), arguments.free()
        remote.require_inputs(len(free))
        sizes = [len(data) for data in outputs.data.values()] if outputs else remote.outputs
        if sum(sizes) != sum(remote.outputs) or (len(sizes) == len(remote.outputs) and sizes != remote.outputs):
            raise ModelError(
                f"The outputs of {remote.title} have the sizes {remote.outputs}, but those of data are {sizes}. "
                "Give a value for each, with NaN where there is no observation."
            )

        def forward(p: Any) -> Any:
            flat = remote.evaluate(p)
            if not outputs or not outputs.named:
                return flat
            return dict(zip(outputs.data, np.split(flat, np.cumsum(sizes)[:-1]), strict=True))

        if not self._derivatives or not remote.supports & {"ApplyJacobian", "Gradient"}:
            return Connected(forward)
        seen = outputs.seen if outputs else np.ones(sum(sizes), bool)
        operator = (lambda p: remote.operator(p, free)) if "Gradient" in remote.supports else None
        return Connected(forward, lambda p: remote.jacobian(p, seen, free), operator)


def _parts(sizes: list[int], used: Array) -> list[tuple[int, slice]]:
    """The vectors that hold a `used` entry: each one's number, and its place among them all."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [(i, slice(*ends[i : i + 2])) for i in range(len(sizes)) if used[ends[i] : ends[i + 1]].any()]


class _Remote:
    """One model of a server, whose sizes and abilities are known."""

    def __init__(self, server: Server, name: str, config: dict[str, Any]) -> None:
        self._server, self._request = server, {"name": name, "config": config}
        self.title = f"the model {name!r} of {server.title}"
        question = json.dumps([server.url, name, config])
        self.supports, self.inputs, self.outputs = asked_once(question, lambda: self._describe(name))

    def _describe(self, name: str) -> tuple[set[str], list[int], list[int]]:
        server = self._server
        models = server.ask("/Info", None, "models")
        if not isinstance(models, list) or name not in models:
            hint = suggestion(name, map(str, models)) if isinstance(models, list) and models else "It lists none."
            raise ModelError(f"There is no model {name!r} on {server.title}. {hint}")
        support = server.ask("/ModelInfo", {"name": name}, "support")
        supports = {key for key, offered in support.items() if offered} if isinstance(support, dict) else set()
        if "Evaluate" not in supports:
            raise ModelError(f"Evaluate is not supported by {self.title}.")
        return supports, self._sizes("/InputSizes", "inputSizes"), self._sizes("/OutputSizes", "outputSizes")

    def _sizes(self, route: str, field: str) -> list[int]:
        sizes = self._server.ask(route, self._request, field)
        if not isinstance(sizes, list) or not sizes or not all(type(size) is int and size >= 0 for size in sizes):
            raise CallFailed(f"{self._server.title} answered {route} with {sizes!r:.100}, which is not a list of sizes")
        return sizes

    def require_inputs(self, count: int) -> None:
        if count != sum(self.inputs):
            raise ModelError(
                f"The inputs of {self.title} have the sizes {self.inputs}, but the parameters hold {count} numbers, "
                "not counting those of the noise. Declare each input, in the server's order."
            )

    def _at(self, p: Any) -> dict[str, Any]:
        flat = np.concatenate([np.ravel(value) for value in (p.values() if isinstance(p, Mapping) else [p])])
        self.require_inputs(len(flat))
        vectors = np.split(flat.astype(float), np.cumsum(self.inputs)[:-1])
        return self._request | {"input": [vector.tolist() for vector in vectors]}

    def _numbers(self, route: str, body: dict[str, Any], sizes: list[int]) -> Array:
        output = self._server.ask(route, body, "output")
        try:
            vectors = [np.array(vector, float) for vector in (output if route == "/Evaluate" else [output])]
        except (TypeError, ValueError):
            vectors = []
        if [vector.shape for vector in vectors] != [(size,) for size in sizes]:
            raise CallFailed(
                f"{self._server.title} answered {route} with {output!r:.100}, not vectors of sizes {sizes}"
            )
        return np.concatenate(vectors)

    def evaluate(self, p: Any) -> Array:
        return self._numbers("/Evaluate", self._at(p), self.outputs)

    def operator(self, p: Any, free: Array) -> Any:
        """(outputs, free inputs). A product is one request for each pair of an input vector and an output vector."""
        at, outputs = self._at(p), sum(self.outputs)

        def product(route: str, seed: str, vector: Array, wrts: tuple[str, str], wanted: Array) -> Array:
            sizes = {"inWrt": self.inputs, "outWrt": self.outputs}
            total = np.zeros(len(wanted))
            for i, part in _parts(sizes[wrts[0]], vector != 0):
                for j, other in _parts(sizes[wrts[1]], wanted):
                    body = at | {wrts[0]: i, wrts[1]: j, seed: vector[part].tolist()}
                    total[other] += self._numbers(route, body, [other.stop - other.start])
            return total[wanted]

        def times(v: Array) -> Array:
            if "ApplyJacobian" not in self.supports:
                raise NotImplementedError
            whole = np.zeros(len(free))
            whole[free] = v
            return product("/ApplyJacobian", "vec", whole, ("inWrt", "outWrt"), np.ones(outputs, bool))

        def adjoint(w: Array) -> Array:
            return product("/Gradient", "sens", w, ("outWrt", "inWrt"), free)

        return LinearOperator((outputs, int(free.sum())), matvec=times, rmatvec=adjoint, dtype=float)

    def jacobian(self, p: Any, seen: Array, free: Array) -> Array:
        """(outputs, free inputs), column by column or row by row: whichever takes fewer requests."""
        at, whole = self._at(p), np.zeros((len(seen), len(free)))
        rows, columns = _parts(self.outputs, seen), _parts(self.inputs, free)
        fewer = free.sum() * len(rows) <= seen.sum() * len(columns)
        if "ApplyJacobian" in self.supports and (fewer or "Gradient" not in self.supports):
            route, seed, unit_wrt, answer_wrt, into = "/ApplyJacobian", "vec", "inWrt", "outWrt", whole.T
            units, answers, wanted = columns, rows, free
        else:
            route, seed, unit_wrt, answer_wrt, into = "/Gradient", "sens", "outWrt", "inWrt", whole
            units, answers, wanted = rows, columns, seen
        for i, part in units:
            for index in part.start + np.flatnonzero(wanted[part]):
                unit = (np.arange(part.start, part.stop) == index).astype(float).tolist()
                for j, other in answers:
                    body = at | {unit_wrt: i, answer_wrt: j, seed: unit}
                    into[index, other] = self._numbers(route, body, [other.stop - other.start])
        return whole[:, free]
