"""The token and the size limit. They are ASGI middleware because FastAPI reads a body before its dependencies run."""

import hmac

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from steinray._jobs.wire import MOST_BODY_BYTES
from steinray_service._dashboard import is_static
from steinray_service._problems import Refusal, response

_OPEN = frozenset(["/healthz", "/docs", "/openapi.json"])


def _too_large() -> Refusal:
    detail = f"A body may hold {MOST_BODY_BYTES // 2**20} MiB. Let the model read large data on the workers."
    return Refusal(413, "body_too_large", detail)


class Guard:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    def _refusal(self, scope: Scope) -> Refusal | None:
        headers = Headers(scope=scope)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        admitted = scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), self._token)
        if not admitted and scope["path"] not in _OPEN and not is_static(scope["path"]):
            detail = "The token is missing or wrong. Send the header 'Authorization: Bearer TOKEN'."
            return Refusal(401, "unauthorized", detail, headers={"WWW-Authenticate": "Bearer"})
        length = headers.get("content-length", "0")
        return _too_large() if length.isdecimal() and int(length[:30]) > MOST_BODY_BYTES else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if refusal := self._refusal(scope):
            return await response(refusal)(scope, receive, send)
        received = 0

        async def counted() -> Message:  # a chunked body declares no length
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MOST_BODY_BYTES:
                raise _too_large()
            return message

        await self._app(scope, counted, send)
