"""The parts of a running service, as the routes see them."""

from dataclasses import dataclass
from typing import Annotated, TypeAlias

from fastapi import Depends, Request

from steinray_service._capacity import Capacity
from steinray_service._folder import Folder
from steinray_service._metrics import Metrics
from steinray_service._scheduler import Scheduler
from steinray_service._store import Store
from steinray_service._stream import Listeners


@dataclass(frozen=True)
class Parts:
    store: Store
    folder: Folder
    capacity: Capacity
    metrics: Metrics
    scheduler: Scheduler
    listeners: Listeners
    allow_code: bool


async def _parts(request: Request) -> Parts:
    parts: Parts = request.app.state.parts
    return parts


Service: TypeAlias = Annotated[Parts, Depends(_parts)]
