"""Confluent's framing: a key or a value names its schema by an id, in a prefix or in a header.

The schemas that a batch needs are fetched before its transaction, so that a slow registry holds up no other writer.
"""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from threading import Lock
from typing import NamedTuple, Protocol, TypeVar
from uuid import UUID

from ....errors import BadRowError, TooLargeError, ZoomSVDError
from .avro import AvroSchema
from .protobuf import ProtobufSchema
from .registry import NoSuchPageError, RegistryClient, SchemaId, SchemaSource, UnknownSchemaError

MAX_CACHED_SCHEMAS = 4096
# Asking for a schema that turns out unusable is a miss. So many are allowed at once, and they come back at this rate.
MAX_MISSES, MISSES_PER_SECOND = 100, 10
_MAX_REMEMBERED_MISSES = 10_000
_NEAR_IDS = 100  # a registry counts upward, so a new schema's id is as a rule this near to the highest known
_ID_BYTES = {0: 4, 1: 16}  # by a frame's first byte

V = TypeVar("V")


class RegisteredSchema(Protocol):
    def reader(self, indexes: bytes | None, value_name: str | None) -> Callable[[bytes], bytes]:
        """A function, for one thread, that rewrites a message's body as msgpack or JSON, or raises a ZoomSVDError.

        Only Protobuf uses the arguments. `indexes` are its message indexes if the frame had them, and None if they
        start each body. The members of a oneof that is called `value_name` all take that name.
        """


class JsonSchema:
    """The body is JSON, which needs no schema to be read. It is not validated."""

    def __init__(self, source: SchemaSource) -> None:
        pass

    def reader(self, indexes: bytes | None, value_name: str | None) -> Callable[[bytes], bytes]:
        return bytes


_TYPES: dict[str, Callable[[SchemaSource], RegisteredSchema]] = {
    "AVRO": AvroSchema,
    "PROTOBUF": ProtobufSchema,
    "JSON": JsonSchema,
}
SchemaOrError = RegisteredSchema | ZoomSVDError  # an error is for each message that names the schema


class Frame(NamedTuple):
    schema_id: SchemaId
    indexes: bytes | None


def read_frame(frame: bytes, in_header: bool) -> Frame | None:
    """None for a header that is malformed.

    >>> read_frame(b"\\0\\0\\0\\0\\7", in_header=False)
    Frame(schema_id=7, indexes=None)
    """
    size = _ID_BYTES.get(frame[0]) if frame else None
    if size is None or len(frame) <= size:
        return None
    packed, rest = frame[1 : 1 + size], frame[1 + size :]
    return Frame(UUID(bytes=packed) if frame[0] else int.from_bytes(packed, signed=True), rest if in_header else None)


class SchemaCache:
    """One registry's schemas. An id never changes its schema, so each is fetched once. Threads may share it."""

    def __init__(self, client: RegistryClient, clock: Callable[[], float] = time.monotonic) -> None:
        self._client, self._clock, self._lock = client, clock, Lock()
        self._schemas: dict[SchemaId, RegisteredSchema] = {}
        self._missed: dict[SchemaId, ZoomSVDError] = {}
        self._highest_id = 0
        self._allowance, self._allowed_at = float(MAX_MISSES), clock()

    def look_up(self, uses: Counter[SchemaId]) -> Mapping[SchemaId, SchemaOrError]:
        """`uses` counts the messages that name each id. Raises NotReadyError if the registry cannot say.

        A miss is not believed for long: the id may be registered a moment later. But junk can look like thousands of
        ids. So the likeliest are asked for first, and once the misses are spent the rest are rejected unasked.
        The ids that the registry would give next are asked for even then, once.
        """
        found: dict[SchemaId, SchemaOrError] = {each: known for each in uses if (known := self._schemas.get(each))}
        if len(found) < len(uses):
            with self._lock:
                wanted = list(uses.keys() - found.keys())
                wanted.sort(key=lambda each: (each in self._missed, -uses[each], int(each)))
                found |= self._fetch(wanted)
        return found

    def _fetch(self, wanted: list[SchemaId]) -> dict[SchemaId, SchemaOrError]:
        now = self._clock()
        self._allowance = min(max(self._allowance + MISSES_PER_SECOND * (now - self._allowed_at), 1), MAX_MISSES)
        self._allowed_at = now
        found: dict[SchemaId, SchemaOrError] = {}
        doubt: NoSuchPageError | None = None
        for schema_id in wanted:
            if isinstance(schema_id, int) and schema_id <= 0:
                found[schema_id] = _unusable(schema_id, BadRowError("no registry gives such an id"))
            elif self._allowance < 1 and not self._may_be_new(schema_id):
                found[schema_id] = self._missed.get(schema_id) or _unusable(schema_id, _UNASKED)
            else:
                try:
                    found[schema_id] = self._load(schema_id)
                except (BadRowError, TooLargeError, NoSuchPageError) as error:
                    doubt = error if isinstance(error, NoSuchPageError) else doubt
                    found[schema_id] = rejection = _unusable(schema_id, error)
                    _remember(self._missed, schema_id, rejection, _MAX_REMEMBERED_MISSES)
                    self._allowance -= 1
        if doubt is not None and not self._schemas:  # nothing has shown yet that the URL is a registry's
            raise doubt
        return found

    def _may_be_new(self, schema_id: SchemaId) -> bool:
        is_near = isinstance(schema_id, int) and abs(schema_id - self._highest_id) < _NEAR_IDS
        return is_near and schema_id not in self._missed

    def _load(self, schema_id: SchemaId) -> RegisteredSchema:
        if schema := self._schemas.get(schema_id):  # another thread has just fetched it
            return schema
        source = self._client.fetch(schema_id)
        if source.type not in _TYPES:
            raise BadRowError(f"it is of the type {source.type!r:.40}, which is not read")
        schema = _TYPES[source.type](source)
        _remember(self._schemas, schema_id, schema, MAX_CACHED_SCHEMAS)
        if isinstance(schema_id, int):
            self._highest_id = max(self._highest_id, schema_id)
        return schema


_UNASKED = UnknownSchemaError("the registry was not asked, after so many ids that it lacks; resend this if it is sound")


def _unusable(schema_id: SchemaId, cause: ZoomSVDError) -> ZoomSVDError:
    kind = TooLargeError if isinstance(cause, TooLargeError) else BadRowError
    why = "the registry does not have it" if isinstance(cause, NoSuchPageError) else cause
    return kind(f"Confluent's framing names the schema {schema_id}, but {why}")


def _remember(known: dict[SchemaId, V], schema_id: SchemaId, value: V, limit: int) -> None:
    if len(known) >= limit:
        del known[next(iter(known))]
    known[schema_id] = value


@cache
def schemas_at(urls: str) -> SchemaCache:
    return SchemaCache(RegistryClient(urls))
