"""Ray for `steinray.sample`, without the service."""

import logging
import math
from collections.abc import Callable
from types import TracebackType
from typing import Self

from steinray._errors import ClusterError
from steinray._jobs.specs import PickleSpec
from steinray._models.base import Model
from steinray._pool import Pool, Workers
from steinray._settings import Settings
from steinray_workers._actor_pool import ActorPool
from steinray_workers._connection import Connection
from steinray_workers._machine import usable_cpus
from steinray_workers._nodes import Needs, live_nodes
from steinray_workers._workers import RayWorkers

_log = logging.getLogger("steinray.workers")


class RayPool(Pool):
    """Runs `steinray.sample(model, pool=...)` on Ray actors.

    With the `address` "auto" or "HOST:PORT" it joins a cluster. With "local" it starts a private Ray that keeps to
    this machine. The default is a Ray that is already started, then RAY_ADDRESS, then "local".
    `workers` defaults to as many as fit. Each call of `sample` gets actors of its own.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        address: str | None = None,
        cpus_per_worker: float = 1,
        gpus_per_worker: float = 0,
    ) -> None:
        asked = Settings.parse(
            {"workers": workers, "cpus_per_worker": cpus_per_worker, "gpus_per_worker": gpus_per_worker}
        )
        self._workers, self._needs = asked.workers, Needs(asked.cpus_per_worker, asked.gpus_per_worker)
        self._address = address
        self._connection: Connection | None = None

    def __enter__(self) -> Self:
        self._connect()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        """Stops the embedded Ray, or leaves the cluster."""
        if self._connection:
            self._connection.close()
            self._connection = None

    def _connect(self) -> Connection:
        if self._connection is None:
            cpus = math.ceil(self._workers * self._needs.cpus) if self._workers else usable_cpus()
            self._connection = Connection(self._address, cpus)
        return self._connection

    def _wanted(self, widest: int) -> int:
        cluster = self._connect().cluster
        return self._workers or cluster.asked(cluster.share(self._needs, live_nodes()), widest)

    def _open(self, model: Model | Callable[[], Model], settings: Settings) -> Workers:
        spec, cluster, nodes = PickleSpec.of(model), self._connect().cluster, live_nodes()
        if fault := cluster.obstacle(self._needs, nodes, self._workers):
            raise ClusterError(": ".join(fault))
        if not self._needs.room(nodes):
            _log.warning("The cluster has no node yet for an actor of %s. Waiting for one.", self._needs)
        actors = ActorPool(spec, cluster, self._needs, self._wanted, settings, "steinray")
        split = self._workers or cluster.share(self._needs, nodes)
        return RayWorkers(actors, split=split, call_timeout=settings.call_timeout, poll=lambda: None)
