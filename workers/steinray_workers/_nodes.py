"""What the cluster has, and what an actor needs of it."""

import threading
from concurrent.futures import Future
from dataclasses import dataclass

import ray

from steinray._errors import ClusterError


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    cpus: float
    free_cpus: float
    gpus: float
    free_gpus: float
    memory: int


def _count(amount: float, unit: str) -> str:
    return f"{amount:g} {unit}{'' if amount == 1 else 's'}"


@dataclass(frozen=True)
class Needs:
    """What one actor reserves."""

    cpus: float
    gpus: float

    def __str__(self) -> str:
        return _count(self.cpus, "CPU") + (f" and {_count(self.gpus, 'GPU')}" if self.gpus else "")

    def room_on(self, node: Node) -> int:
        by_gpus = node.gpus / self.gpus if self.gpus else float("inf")
        return int(min(node.cpus / self.cpus, by_gpus) + 1e-9)

    def room(self, nodes: list[Node]) -> int:
        return sum(map(self.room_on, nodes))


def _ask() -> list[Node]:
    from ray._private.state import available_resources_per_node

    free, nodes = available_resources_per_node(), []
    for node in ray.nodes():
        if node["Alive"]:
            has, left = node["Resources"], free.get(node["NodeID"], {})
            memory = int(has.get("memory", 0) + has.get("object_store_memory", 0))
            counts = (source.get(kind, 0.0) for kind in ("CPU", "GPU") for source in (has, left))
            cpus, free_cpus, gpus, free_gpus = counts
            nodes.append(Node(node["NodeID"], node["NodeManagerAddress"], cpus, free_cpus, gpus, free_gpus, memory))
    return nodes


class _Probe:
    """Ray's calls block when its head is down. So they run on a thread, one at a time, and callers give up."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pending: Future[list[Node]] | None = None

    def __call__(self, timeout: float = 30) -> list[Node]:
        with self._lock:
            if self._pending is None or self._pending.done():
                self._pending = Future()
                threading.Thread(target=self._answer, args=(self._pending,), daemon=True).start()
            pending = self._pending
        try:
            return pending.result(timeout)
        except TimeoutError:
            raise ClusterError(f"Ray's head did not answer within {timeout:g} s.") from None

    @staticmethod
    def _answer(pending: "Future[list[Node]]") -> None:
        try:
            pending.set_result(_ask())
        except Exception as error:
            pending.set_exception(ClusterError(f"Ray cannot be reached: {error}"))


live_nodes = _Probe()
