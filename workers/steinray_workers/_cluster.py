"""What a job may ask of the Ray that this process is connected to."""

import os
from dataclasses import dataclass

from steinray._errors import InputError
from steinray_workers._nodes import Needs, Node

LIMIT = "STEINRAY_MAX_WORKERS"
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def operators_limit() -> int | None:
    text = os.environ.get(LIMIT, "").strip()
    if text and not (text.isdecimal() and int(text)):
        raise InputError(f"{LIMIT} must be a positive integer, the most actors of one job, not {text!r:.60}.")
    return int(text) if text else None


@dataclass(frozen=True)
class Cluster:
    """With a `limit` on one job's actors, the cluster has an autoscaler, which adds nodes for the actors that wait."""

    embedded: bool
    limit: int | None = None

    def share(self, needs: Needs, nodes: list[Node], jobs: int = 1) -> int:
        """The most actors that a job gets, unless it names a number."""
        return self.limit or max(1, needs.room(nodes) // jobs)

    def asked(self, share: int, widest: int) -> int:
        """Nodes cost money, so an autoscaler is asked only for an actor for each point of the `widest` round so far."""
        return min(share, widest) if self.limit else share

    def obstacle(self, needs: Needs, nodes: list[Node], workers: int | None) -> tuple[str, str] | None:
        """The setting at fault and why, if the job can never be placed. Ray itself would wait for ever.

        Nodes may join any cluster, so there a job may ask for more actors than fit now, or wait for the first worker
        node. Only an autoscaler is expected to add a node of a new kind.
        """
        if self.limit:
            message = f"A job on this cluster may have {self.limit} actors, not {workers}. {LIMIT} sets that."
            return ("workers", message) if workers and workers > self.limit else None
        room = needs.room(nodes)
        if not room and (self.embedded or any(node.cpus for node in nodes)):
            cpus, gpus = max(node.cpus for node in nodes), max(node.gpus for node in nodes)
            message = f"No node can hold an actor of {needs}. The largest has {Needs(cpus, gpus)}."
            if not self.embedded:
                message += f" If an autoscaler can add one, set {LIMIT}."
            elif needs.gpus:
                message += " An embedded Ray has no GPUs: start Ray yourself, and give its address."
            return "cpus_per_worker" if needs.cpus > cpus else "gpus_per_worker", message
        if self.embedded and workers and workers > room:
            return "workers", f"{workers} actors of {needs} each do not fit. This machine's Ray has room for {room}."
        return None

    def gpu_variables(self, needs: Needs) -> dict[str, str]:
        """For an actor's environment. Ray shows an actor the GPUs that it reserved, but all of them if that is none.

        An embedded Ray has none to reserve, so its actors share those that the user has named.
        """
        if needs.gpus:
            return {}
        return {name: os.environ.get(name, "") if self.embedded else "" for name in _VISIBLE_GPUS}
