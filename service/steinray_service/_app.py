"""The FastAPI application, and its OpenAPI document."""

from typing import Any

from fastapi import FastAPI

from steinray._jobs.wire import JobRequest
from steinray._version import __version__
from steinray_service import _dashboard, _job_routes, _problems, _reference, _review_routes, _status_routes
from steinray_service._guard import Guard
from steinray_service._service import Parts


def _complete(document: dict[str, Any]) -> None:
    """Adds what FastAPI cannot see: the token, the problem bodies, and the job's body, which a route parses itself."""
    components = document["components"]
    request = JobRequest.model_json_schema(ref_template="#/components/schemas/{model}")
    request["examples"] = [{"model": {"kind": "builtin", "name": "double_banana"}}]
    components["schemas"] |= request.pop("$defs") | {"JobRequest": request}
    for unused in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(unused, None)
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    problem = {
        "description": "An error",
        "content": {_problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
    }
    for path in document["paths"].values():
        for operation in path.values():
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = problem


def create_app(parts: Parts, token: str) -> FastAPI:
    app = FastAPI(title="steinray", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.parts = parts
    app.include_router(_job_routes.router)
    app.include_router(_review_routes.router)
    app.include_router(_status_routes.router)
    app.include_router(_dashboard.router)
    app.include_router(_reference.router)
    app.add_middleware(Guard, token=token)
    _problems.install(app)
    _complete(app.openapi())
    return app
