"""One BLAS thread for the library's own arithmetic.

Its matrices are small, so threads only slow it down, and their number would change how sums round.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which the controller must see)
from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is process-wide, and several jobs may share a process, so its holders are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @functools.cached_property
    def _controller(self) -> Any:
        return ThreadpoolController()

    def change(self, by: int) -> None:
        with self._lock:
            self._holders += by
            if self._holders > 0 and self._limiter is None:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            elif self._holders <= 0 and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None


_limit = _Limit()


@contextmanager
def one_thread() -> Iterator[None]:
    _limit.change(+1)
    try:
        yield
    finally:
        _limit.change(-1)


@contextmanager
def user_threads() -> Iterator[None]:
    """Inside `one_thread`, gives the user's model its threads back."""
    _limit.change(-1)
    try:
        yield
    finally:
        _limit.change(+1)
