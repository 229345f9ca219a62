"""The routes that describe the service itself."""

import inspect
from typing import Any, Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from steinray._errors import ClusterError
from steinray._jobs.specs import BUILTINS
from steinray._version import __version__
from steinray_service._problems import Refusal
from steinray_service._service import Service
from steinray_workers._nodes import Node, live_nodes

router = APIRouter(tags=["service"])
_PROBE_SECONDS = 3


class Health(BaseModel):
    status: Literal["ok"]
    version: str


class Builtin(BaseModel):
    """`args` holds the defaults, and `required` the arguments that have none."""

    name: str
    description: str
    args: dict[str, Any]
    required: list[str]


class Builtins(BaseModel):
    models: list[Builtin]


class Cluster(BaseModel):
    nodes: list[Node]
    cpus: float
    free_cpus: float
    gpus: float
    free_gpus: float
    actors: int
    max_jobs: int


@router.get("/healthz", openapi_extra={"security": []})
def health(service: Service) -> Health:
    """200 when Ray's head answers, the data directory is whole and the queue is served. Otherwise 503."""
    try:
        healthy = bool(live_nodes(timeout=_PROBE_SECONDS))
    except ClusterError:
        healthy = False
    if not healthy:
        raise Refusal(503, "cluster_error", "Ray does not answer.")
    service.folder.require()
    service.store.ids("running", 1)
    if not service.scheduler.serving:
        raise Refusal(503, "stopping", "The service is not starting jobs.")
    return Health(status="ok", version=__version__)


def _describe(name: str) -> Builtin:
    arguments = inspect.signature(BUILTINS[name]).parameters.values()
    return Builtin(
        name=name,
        description=inspect.getdoc(BUILTINS[name]) or "",
        args={argument.name: argument.default for argument in arguments if argument.default is not argument.empty},
        required=[argument.name for argument in arguments if argument.default is argument.empty],
    )


@router.get("/v1/models")
def models() -> Builtins:
    """The built-in models."""
    return Builtins(models=[_describe(name) for name in BUILTINS])


@router.get("/v1/cluster")
def cluster(service: Service) -> Cluster:
    """The live nodes, and what is free on them."""
    nodes = live_nodes(timeout=_PROBE_SECONDS)
    totals = {name: sum(getattr(node, name) for node in nodes) for name in ("cpus", "free_cpus", "gpus", "free_gpus")}
    return Cluster(nodes=nodes, actors=service.scheduler.actors, max_jobs=service.capacity.max_jobs, **totals)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(service: Service) -> Response:
    """Prometheus metrics."""
    counts = service.store.counts()
    content = service.metrics.render(jobs=counts, actors=service.scheduler.actors, streams=len(service.listeners))
    return Response(content, media_type=CONTENT_TYPE_LATEST)
