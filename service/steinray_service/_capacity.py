"""What one job may take of the cluster."""

from dataclasses import dataclass

from steinray._memory import machine_memory
from steinray._settings import Settings
from steinray_workers._cluster import Cluster
from steinray_workers._nodes import Needs, Node


def needs_of(settings: Settings) -> Needs:
    return Needs(settings.cpus_per_worker, settings.gpus_per_worker)


@dataclass(frozen=True)
class Capacity:
    max_jobs: int
    cluster: Cluster

    def workers(self, settings: Settings, nodes: list[Node]) -> int:
        return settings.workers or self.cluster.share(needs_of(settings), nodes, self.max_jobs)

    def obstacle(self, settings: Settings, nodes: list[Node]) -> tuple[str, str] | None:
        return self.cluster.obstacle(needs_of(settings), nodes, settings.workers)

    def memory(self, nodes: list[Node]) -> int:
        """Bytes. Every worker node reads all the curvature, so more nodes do not add to this."""
        workers = [] if self.cluster.embedded else [node.memory for node in nodes if node.cpus]
        return min(machine_memory(), max(workers, default=machine_memory())) // self.max_jobs
