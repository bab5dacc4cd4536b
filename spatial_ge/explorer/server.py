"""The explorer's HTTP server, which listens on the loopback interface and accepts only same-origin requests."""

import asyncio
import contextlib
import json
import os
import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.explorer.application import Explorer

# Maps a request's JSON object to the bytes of a file or to a JSON object.
type _RequestHandler = Callable[[Mapping[str, object]], bytes | Mapping[str, object]]

LOOPBACK_HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 256 * 1024  # enough for about 15,000 neighborhood ids
# Any port is allowed, because an SSH tunnel may forward from a different one.
_ALLOWED_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?", re.IGNORECASE)
_RESPONSE_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'nonce-{}'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


def create_listener(port: int) -> socket.socket:
    """Return a socket that listens on `port` of the loopback interface, or on any free port if `port` is 0."""
    try:
        return socket.create_server((LOOPBACK_HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        hint = "Pass another --port, or omit it to use any free port."
        raise InputError(f"Cannot listen on port {port}: {reason}. {hint}") from None


def build_server(explorer: Explorer) -> uvicorn.Server:
    """Return a server for `explorer`, which `server.run([create_listener(port)])` starts."""
    nonce = secrets.token_urlsafe(16)
    html = explorer.render_page(nonce)
    executor = ThreadPoolExecutor(1)  # serializes the solves without blocking the event loop

    async def serve_page(_: Request) -> Response:
        headers = _RESPONSE_HEADERS | {"Content-Security-Policy": _CONTENT_SECURITY_POLICY.format(nonce)}
        return HTMLResponse(html, headers=headers)

    def create_endpoint(handler: _RequestHandler) -> Callable[[Request], Awaitable[Response]]:
        async def handle_request(request: Request) -> Response:
            if isinstance(body := await _read_json_object(request), Response):
                return body
            try:
                result = await asyncio.wrap_future(executor.submit(handler, body))
            except (InputError, ConvergenceError) as error:
                return _create_error_response(422, str(error))
            if isinstance(result, bytes):
                return Response(result, headers=_RESPONSE_HEADERS, media_type="application/octet-stream")
            return JSONResponse(result, headers=_RESPONSE_HEADERS)

        return handle_request

    routes = [
        Route("/", serve_page),
        Route("/solve", create_endpoint(explorer.compute_results), methods=["POST"]),
        Route("/explain", create_endpoint(explorer.render_explanation), methods=["POST"]),
        Route("/download", create_endpoint(explorer.create_download), methods=["POST"]),
    ]
    app = Starlette(routes=routes, middleware=[Middleware(_require_same_origin)])
    return uvicorn.Server(
        uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", ws="none", proxy_headers=False)
    )


def _require_same_origin(app: ASGIApp) -> ASGIApp:
    """Wrap `app` to reject a foreign Host header (DNS rebinding) or Origin header (cross-site requests) with 403."""

    async def dispatch_request(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        hosts, origins = headers.getlist("host"), headers.getlist("origin")
        responder = app
        if len(hosts) != 1 or not _ALLOWED_HOST.fullmatch(hosts[0]):
            message = f"The Host header must be {LOOPBACK_HOST} or localhost; got {hosts}."
            responder = _create_error_response(403, message)
        elif any(origin.lower() != f"http://{hosts[0].lower()}" for origin in origins):
            responder = _create_error_response(
                403, f"The Origin header must be http://{hosts[0]}; got {origins}."
            )
        await responder(scope, receive, send)

    return dispatch_request


async def _read_json_object(request: Request) -> dict[str, object] | Response:
    """Return the body of `request` as a dictionary, or an error response with status 400, 413 or 415."""
    content_type = request.headers.get("content-type", "")
    if content_type.partition(";")[0].strip().lower() != "application/json":
        return _create_error_response(415, f"Content-Type must be application/json; got {content_type!r}.")
    body = bytearray()
    with contextlib.suppress(ClientDisconnect, ValueError, RecursionError):
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_REQUEST_BYTES:
                message = f"The request body exceeds the limit of {MAX_REQUEST_BYTES // 1024} KB. Select fewer places."
                return _create_error_response(413, message)
        if isinstance(value := json.loads(body), dict):
            return value
    return _create_error_response(400, f"The request body must be a JSON object; got {bytes(body[:40])!r}.")


def _create_error_response(status_code: int, message: str) -> Response:
    """Return `{"error": message}` as ASCII JSON, which can also encode a lone surrogate from the request."""
    return Response(json.dumps({"error": message}), status_code, _RESPONSE_HEADERS, "application/json")
