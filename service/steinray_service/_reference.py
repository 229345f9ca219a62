"""The API's reference page. Swagger UI comes from the internet, and the page shares its origin with the dashboard.

So its files are pinned by their hashes: a browser runs no other script in their place, which could read the token.
"""

from fastapi import APIRouter
from fastapi.responses import HTMLResponse

router = APIRouter(include_in_schema=False)

_SWAGGER = "https://cdn.jsdelivr.net/npm/swagger-ui-dist@5.36.0"
_SCRIPT_HASH = "sha384-fUpRgC19yPykTqzdrUbdAg8NTiu16NEKf9U12J+IJWCg8/1mEI8f2+PEIz60Wyd+"
_STYLE_HASH = "sha384-z/AtSaOHGn5MJ5auAHXUypohywlIWLBZo1jeGmhdpVIbCnFhxAH92cwdV41oyINc"
_PAGE = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>steinray's API</title>
<link rel="icon" href="static/icon.svg">
<link rel="stylesheet" href="{_SWAGGER}/swagger-ui.css" integrity="{_STYLE_HASH}" crossorigin="anonymous">
<main>This page needs the internet. The same reference is in <a href="openapi.json">openapi.json</a>.</main>
<script src="{_SWAGGER}/swagger-ui-bundle.js" integrity="{_SCRIPT_HASH}" crossorigin="anonymous"></script>
<script>window.SwaggerUIBundle?.({{url: "openapi.json", dom_id: "main", deepLinking: true}})</script>
</html>
"""


@router.api_route("/docs", methods=["GET", "HEAD"])
def reference() -> HTMLResponse:
    return HTMLResponse(_PAGE, headers={"Referrer-Policy": "no-referrer", "X-Frame-Options": "DENY"})
