"""Calls of the user's functions, as the archive keeps them, and those that one batch can recall.

A call is filed under the point of the method that it served, as its finite differences are. So the coordinator, which
knows only the points, can find all the earlier calls that a batch may need, and send them along with it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

MODEL_FUNCTIONS = ("forward", "logp", "loglike")  # whose calls are model calls, unlike those of derivatives
CRASH = "crash"  # stands for whichever call at a point killed its process, or ran out of time


class Call(NamedTuple):
    point: bytes  # a fingerprint of the point that it served
    round: int
    function: str
    inputs: bytes  # this and the next are little-endian float64
    output: bytes
    seconds: float
    failure: str = ""  # how it failed, if it gave no output
    traceback: str = ""


class Memo:
    """What one batch may recall, and where it reports its new calls.

    `points` has the fingerprint of each of its rows. A call of an earlier round has been counted already. One of this
    round was made before an interruption, and counts as if it were made now, so that interruptions change no count.
    """

    def __init__(
        self, points: Sequence[bytes], round: int, known: Iterable[Call], keep: Callable[[list[Call]], None]
    ) -> None:
        self.points, self.round, self._keep = points, round, keep
        self.seconds_recalled = 0.0
        self._known = {(call.point, call.function, call.inputs): call for call in known}
        self._counted: set[tuple[int, str, bytes]] = set()

    @property
    def empty(self) -> bool:
        return not self._known

    def find(self, row: int, function: str, inputs: bytes) -> Call | None:
        return self._known.get((self.points[row], function, inputs))

    def is_news(self, row: int, call: Call) -> bool:
        """Whether the call has yet to be counted. That is true once at most."""
        key = row, call.function, call.inputs
        if call.round < self.round or key in self._counted:
            return False
        self._counted.add(key)
        return True

    def add(self, calls: list[Call]) -> None:
        self._known.update(((call.point, call.function, call.inputs), call) for call in calls)
        self._keep(calls)
