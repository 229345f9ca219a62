"""The calls of a model, and the CPU time that a sampler spends outside them."""

import time
from collections.abc import Callable
from typing import Any


class Meter:
    """Its clock starts when it is made. CPU time is that of all the threads of this process."""

    def __init__(self) -> None:
        self.calls = 0
        self._began, self._in_model = time.process_time(), 0.0

    def around(self, model: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def metered(argument: Any) -> Any:
            self.calls += 1
            began = time.process_time()
            try:
                return model(argument)
            finally:
                self._in_model += time.process_time() - began

        return metered

    @property
    def own_seconds(self) -> float:
        return round(time.process_time() - self._began - self._in_model, 2)
