"""GET /api/export: the file that `zoomsvd export` writes, sent while it is being made."""

import asyncio
import io
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from typing import IO, Any, cast
from urllib.parse import quote
from zoneinfo import ZoneInfo

from anyio import from_thread
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from ...errors import BadRequestError, NotReadyError, ZoomSVDError
from ...files import exporting
from ...protocol.backend import Backend
from ...protocol.operations import StreamQueries
from .answering import Answerer

MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet", "npz": "application/zip"}
CHOICES = {"what": ["rows", "factors", "scores"], "format": list(MEDIA_TYPES)}  # the first is the default
# The JSON type of each parameter.
PARAMETERS = {
    **dict.fromkeys(["stream", "what", "format", "start", "end", "timezone"], "string"),
    **{"sensor": "array", "k": "integer", "energy": "number", "center": "boolean", "scale": "boolean"},
}
_OF_FACTORS = {"k", "energy", "center", "scale"}
_MOST_AT_ONCE = 4
_CHUNK_BYTES = 2**16
_STALLED_SECONDS = 60.0

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class _ExportRequest:
    """What is to be exported."""

    stream: str
    what: str
    file_format: str
    zone: tzinfo | None
    sensors: list[str]
    arguments: dict[str, Any]  # the range, and those of `svd`

    @classmethod
    def read(cls, given: QueryParams) -> "_ExportRequest":
        for name in given:
            if name not in PARAMETERS:
                raise BadRequestError(f"export takes {', '.join(PARAMETERS)}, not {name!r:.60}")
            if name != "sensor" and len(given.getlist(name)) > 1:
                raise BadRequestError(f"{name} is given twice")
            if name in CHOICES and given[name] not in CHOICES[name]:
                raise BadRequestError(f"{name} must be one of {', '.join(CHOICES[name])}, not {given[name]!r:.60}")
        if "stream" not in given:
            raise BadRequestError("export needs the parameter stream, a stream's name")
        what, file_format = (given.get(name, choices[0]) for name, choices in CHOICES.items())
        if what == "rows" and _OF_FACTORS & given.keys():
            raise BadRequestError("k, energy, center and scale go with what=factors or what=scores")
        arguments = {name: _value(given[name]) for name in given if name in {"start", "end", *_OF_FACTORS}}
        return cls(given["stream"], what, file_format, _zone(given.get("timezone")), given.getlist("sensor"), arguments)

    def write(self, backend: Backend, file: IO[bytes]) -> None:
        stream = StreamQueries(backend, self.stream)
        if self.what == "rows":
            sensors = self.sensors or stream.trend(**self.arguments, points=1).sensors
            listing = exporting.rows(stream, sensors, self.arguments, rounded=self.file_format == "csv")
        else:
            result = stream.svd(**self.arguments, sensors=self.sensors or None)
            if (self.what, self.file_format) == ("factors", "npz"):
                exporting.write_result(file, result)
                return
            listing = exporting.factors(result) if self.what == "factors" else exporting.scores(result)
        if self.file_format == "csv":
            exporting.write_csv(file, listing, zone=self.zone)
        else:
            (exporting.write_parquet if self.file_format == "parquet" else exporting.write_npz)(file, listing)

    def headers(self) -> list[tuple[bytes, bytes]]:
        disposition = attachment(self.stream, f"-{self.what}.{self.file_format}")
        return [
            (b"content-type", MEDIA_TYPES[self.file_format].encode()),
            (b"content-disposition", disposition.encode()),
        ]


def attachment(stream: str, ending: str) -> str:
    """A Content-Disposition with a file name that is safe on any system, whatever the stream is called.

    >>> print(attachment('../Süd "1"', ".csv"))
    attachment; filename="S_d_1.csv"; filename*=UTF-8''S%C3%BCd_1.csv
    """
    name = (re.sub(r"[^\w-]+", "_", stream)[:50].strip("_-") or "stream") + ending
    in_ascii = re.sub("[^ -~]", "_", name)
    return f"attachment; filename=\"{in_ascii}\"; filename*=UTF-8''{quote(name)}"


def _value(text: str) -> object:
    """A parameter as a number or a flag if it is one. The query checks that it is of the right kind."""
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            if abs(number := kind(text)) < 2**63:
                return number
    return {"true": True, "false": False}.get(text.lower(), text)


def _zone(name: str | None) -> tzinfo | None:
    try:
        return None if name in (None, "UTC") else ZoneInfo(str(name))
    except (LookupError, ValueError, OSError):
        raise BadRequestError(f"timezone must be a name such as Europe/Berlin, not {name!r:.60}") from None


class _Body(io.RawIOBase):
    """A file whose bytes go to `deliver` in chunks. Until the first has gone, an error can still be the response."""

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        self.unsent = bytearray()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.unsent += data
        if len(self.unsent) >= _CHUNK_BYTES:
            chunk, self.unsent = bytes(self.unsent), bytearray()
            self._deliver(chunk)
        return memoryview(data).nbytes


class Downloads:
    """The ASGI application of the route. A download goes only as fast as its client reads."""

    def __init__(self, answerer: Answerer) -> None:
        self._answerer, self._room = answerer, asyncio.Semaphore(_MOST_AT_ONCE)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, has_begun = Request(scope, receive), False
        export = _ExportRequest.read(request.query_params)

        async def deliver(chunk: bytes, is_last: bool = False) -> None:
            nonlocal has_begun
            if await request.is_disconnected():
                raise NotReadyError("the client has disconnected")
            if not has_begun:
                has_begun = True
                await send({"type": "http.response.start", "status": 200, "headers": export.headers()})
            async with asyncio.timeout(_STALLED_SECONDS):
                await send({"type": "http.response.body", "body": chunk, "more_body": not is_last})

        if self._room.locked():
            raise NotReadyError(f"{_MOST_AT_ONCE} downloads are under way already; ask again later")
        body = _Body(lambda chunk: from_thread.run(deliver, chunk))
        try:
            async with self._room:
                await self._answerer.run_job(lambda backend: export.write(backend, cast(IO[bytes], body)), request)
                await deliver(bytes(body.unsent), is_last=True)
        except (ZoomSVDError, TimeoutError) as error:
            if not has_begun:
                raise
            # The response is left without its last chunk, which tells the client that the file is not whole.
            log.warning(
                "an export of %.200r ended early: %s", export.stream, str(error) or "its client stopped reading"
            )
