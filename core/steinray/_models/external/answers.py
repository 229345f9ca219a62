"""What a server says of its model, asked once for all of a job's workers.

Behind UM-Bridge's load balancer, each request can be a job in a batch queue.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

Answers: TypeAlias = dict[str, Any]
_T = TypeVar("_T")

_shared: ContextVar[tuple[Answers, Callable[[], Answers]]] = ContextVar("shared")


@contextlib.contextmanager
def sharing_answers(earlier: Callable[[], Answers]) -> Iterator[Answers]:
    """Collects the answers that a model gets while it loads. `earlier` waits for those that another worker got."""
    answers: Answers = {}
    token = _shared.set((answers, earlier))
    try:
        yield answers
    finally:
        _shared.reset(token)


def asked_once(question: str, ask: Callable[[], _T]) -> _T:
    answers, earlier = _shared.get(({}, dict))
    if question not in answers:
        answers.update(earlier())
    if question not in answers:
        answers[question] = ask()
    return answers[question]
