"""The dashboard's files. They need no token: they hold no data, and the page sends the token with each call."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).with_name("static")
# Stated here, because some systems' own tables call .js plain text, which a browser will not run as a module.
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_FILES = {
    "/": _FOLDER / "index.html",
    "/static/plotly.js": Path(str(files("plotly"))) / "package_data" / "plotly.min.js",
    **{f"/static/{path.name}": path for path in _FOLDER.iterdir() if path.suffix in _MEDIA_TYPES},
}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    "style-src 'self' 'unsafe-inline'; "  # plotly writes its own styles into the page
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # kept, but checked, so that an upgrade shows at once
}


def is_static(path: str) -> bool:
    """Whether `path` is one of the dashboard's files, which need no token."""
    return path in _FILES


@router.api_route("/", methods=["GET", "HEAD"])
@router.api_route("/static/{name}", methods=["GET", "HEAD"])
def static_file(request: Request) -> Response:
    name = request.path_params.get("name")
    if (path := _FILES.get(f"/static/{name}" if name else "/")) is None:
        raise HTTPException(404)
    response = StaticFiles().file_response(path, path.stat(), request.scope)  # which answers 304 where it can
    response.headers.update(_HEADERS | {"Content-Type": f"{_MEDIA_TYPES[path.suffix]}; charset=utf-8"})
    return response
