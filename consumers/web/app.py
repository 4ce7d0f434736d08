"""The routes. `POST /api/OP` serves the whole table of operations, so a new query needs no code here."""

import json
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from anyio import to_thread
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from ...errors import BadRequestError, ZoomSVDError
from ...kafka.connection import Connection
from ...protocol.messages import is_json, pack_result
from .access import Access
from .answering import Answerer
from .download import Downloads
from .guard import Guard
from .openapi import document, offered
from .prometheus import PrometheusApi
from .responses import ForbiddenError, error_response, json_response, read_body, status_of
from .status import Inventory, SharedAnswer, rejections

_STATIC = Path(__file__).with_name("static")


def create_app(answerer: Answerer, access: Access, connection: Connection | None) -> ASGIApp:
    """`connection` is only for reading dead letters. No route redirects, so a proxy may serve them under any path."""
    operations = offered()
    server = {"read_only": access.read_only, "has_kafka": connection is not None}
    inventory = SharedAnswer(partial(Inventory.take, answerer, **server))
    rejected = SharedAnswer(partial(to_thread.run_sync, rejections, connection))

    async def operate(request: Request) -> Response:
        if (operation := operations.get(op := request.path_params["op"])) is None:
            return error_response(BadRequestError(f"op must be one of {', '.join(operations)}, not {op!r:.60}"), 404)
        if operation.writes and access.read_only:
            raise ForbiddenError(f"this server is read-only, and {op} would change the store")
        answer = await answerer.answer(_with_op(await read_body(request), op), request)
        if operation.writes:
            inventory.forget()
        return json_response(answer.pieces, status_of(answer.error))

    async def status(request: Request) -> Response:
        if (stream := request.query_params.get("stream")) is None:
            return json_response((await inventory.get()).reply)
        return json_response(await Inventory.reply_for(answerer, stream, **server))

    async def causes(request: Request) -> Response:
        return json_response(pack_result(await rejected.get(), as_json=True))

    routes = [
        Route("/api/{op}", operate, methods=["POST"]),
        Route("/api/status", status),
        Route("/api/rejected", causes),
        Route("/api/export", Downloads(answerer), methods=["GET"]),
        Route("/api/openapi.json", lambda request: json_response([json.dumps(document(access)).encode()])),
        *PrometheusApi(answerer, inventory).routes(),
        Route("/", lambda request: FileResponse(_STATIC / "index.html")),
        Route("/static/plotly.min.js", _send_plotly),
        Mount("/static", StaticFiles(directory=_STATIC, check_dir=False)),
    ]
    app = Starlette(
        routes=routes, exception_handlers=dict.fromkeys([ZoomSVDError, HTTPException, ClientDisconnect], _refuse)
    )
    app.router.redirect_slashes = False
    return Guard(app, access)


async def _send_plotly(request: Request) -> Response:
    """StaticFiles answers 304 to a browser that has these megabytes already, which FileResponse does not."""
    script = plotly_script()
    return await StaticFiles(directory=script.parent).get_response(script.name, request.scope)


def plotly_script() -> Path:
    """Where Plotly's wheel has it. Plotly is not imported, which would be slow."""
    spec = find_spec("plotly")
    assert spec is not None
    return Path(str(spec.origin)).parent / "package_data" / "plotly.min.js"


def _with_op(body: bytes, op: str) -> bytes:
    """The request as the topic would carry it. The entry goes last, so that an error's position is the body's own.

    >>> _with_op(b'{"k": 2} ', "pca"), _with_op(b"", "streams")
    (b'{"k": 2,"op":"pca"}', b'{"op":"streams"}')
    """
    body = body.rstrip() or b"{}"
    if not (is_json(body) and body.endswith(b"}")):
        raise BadRequestError('the body must be a JSON object in UTF-8, such as {"stream": "pump-1"}')
    entries = body[:-1].rstrip()
    return b'%s%s"op":"%s"}' % (entries, b"" if entries.endswith(b"{") else b",", op.encode())


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, ZoomSVDError):
        return error_response(error)
    if not isinstance(error, HTTPException):  # the client has gone, and reads no answer
        return Response(status_code=400)
    mistake = BadRequestError(f"{error.detail}: {request.method} {request.scope['path']!r:.100}; see api/openapi.json")
    response = error_response(mistake, error.status_code)
    response.headers.update(error.headers or {})
    return response
