"""The OpenAPI document, made from the operations' signatures and result types."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from importlib.metadata import version
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin, get_type_hints

import numpy as np

from ...protocol.operations import OPERATIONS
from ...queries.caveats import Caveat
from ...queries.operation import Operation, Scope
from ...queries.pooling import SHARE
from .access import Access
from .download import CHOICES, MEDIA_TYPES, PARAMETERS
from .responses import STATUSES
from .status import Rejections, ServerStatus

Schema: TypeAlias = dict[str, Any]

# The JSON types of classes. The first that fits is taken. A number that is not finite, or a missing time, is null.
_TYPES: list[tuple[tuple[type, ...], list[str]]] = [
    ((NoneType,), ["null"]),
    ((bool, np.bool_), ["boolean"]),
    ((np.datetime64,), ["string", "null"]),
    ((str, date, timedelta, np.timedelta64), ["string"]),
    ((int, np.integer), ["integer"]),
    ((float, np.floating), ["number", "null"]),
]
_ERROR = {
    "type": "object",
    "required": ["ok", "error"],
    "properties": {
        "ok": {"const": False},
        "error": {
            "type": "object",
            "required": ["code", "message"],
            "properties": {"code": {"type": "string"}, "message": {"type": "string"}},
        },
    },
}


def offered() -> dict[str, Operation]:
    """The table of operations, without the one that is only a step of `pool`."""
    return {name: operation for name, operation in OPERATIONS.items() if operation is not SHARE}


def document(access: Access) -> Schema:
    schemas = _Schemas()
    paths = {
        f"/api/{name}": {"post": _operation(operation, schemas)}
        for name, operation in offered().items()
        if not (operation.writes and access.read_only)
    }
    files = {"description": "The file.", "content": {media_type: {} for media_type in MEDIA_TYPES.values()}}
    status, rejected = schemas.reply(ServerStatus), schemas.reply(Rejections)
    paths |= {
        "/api/status": _get("status", "Each stream's state; or one's, with its sensors.", {"stream": "string"}, status),
        "/api/rejected": _get("rejected", "The commonest causes for which messages were rejected.", {}, rejected),
        "/api/export": _get("export", "A range's rows, factors or scores as a file.", PARAMETERS, files, "stream"),
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "zoomsvd", "version": version("zoomsvd-stream")},
        "servers": [{"url": ".."}],  # from this document's own address, so it holds behind a proxy too
        "security": [{"token": []}] if access.token else [],
        "paths": paths,
        "components": {"schemas": schemas.named, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


class _Schemas:
    """Turns annotations into JSON schemas, and collects those of classes under their names."""

    def __init__(self) -> None:
        self.named: dict[str, Schema] = {"Error": _ERROR}

    def of(self, hint: Any) -> Schema:
        kind, parts = get_origin(hint) or hint, [part for part in get_args(hint) if part is not ...]
        if kind in (Union, UnionType):
            return _any_of([self.of(part) for part in parts])
        if kind is Literal:
            return {"enum": parts}
        if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
            return self._of_record(kind)
        if not isinstance(kind, type):
            return {}
        for classes, types in _TYPES:
            if issubclass(kind, classes):
                return {"type": types}
        if issubclass(kind, np.ndarray):  # its annotation does not say how many dimensions it has
            return {"type": "array"}
        if issubclass(kind, Mapping):
            return {"type": "object", "additionalProperties": self.of(parts[-1]) if parts else {}}
        if issubclass(kind, Iterable):
            return {"type": "array", "items": _any_of([self.of(part) for part in parts] or [{}])}
        return {}

    def reply(self, result_type: Any) -> Schema:
        properties = {"ok": {"const": True}, "result": self.of(result_type), "warnings": self.of(list[Caveat])}
        schema = {"type": "object", "required": ["ok", "result"], "properties": properties}
        return {"description": "The result.", **_json(schema)}

    def _of_record(self, kind: Any) -> Schema:
        if (name := kind.__name__) not in self.named:
            hints = get_type_hints(kind)
            fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
            record = self.named[name] = {"type": "object", "required": list(fields), "description": _about(kind)}
            record["properties"] = {field: self.of(hints[field]) for field in fields}
        return {"$ref": f"#/components/schemas/{name}"}


def _operation(operation: Operation, schemas: _Schemas) -> Schema:
    properties: Schema = {"stream": {"type": "string"}} if operation.scope is Scope.STREAM else {}
    required = list(properties)
    for name, parameter in operation.signature.parameters.items():
        if parameter.default is parameter.empty:
            properties[name] = schemas.of(parameter.annotation)
            required.append(name)
        else:
            properties[name] = {**schemas.of(parameter.annotation | None), "default": parameter.default}
    # An entry that is null counts as left out, whatever its name.
    body = {"type": "object", "properties": properties, "required": required, "additionalProperties": {"type": "null"}}
    about = _about(operation.compute)
    return {
        "operationId": operation.name,
        "summary": about.partition("\n")[0] or operation.name,
        "description": about,
        "requestBody": {"required": bool(required), **_json(body)},
        "responses": _responses(schemas.reply(operation.result_type)),
    }


def _get(name: str, summary: str, types: dict[str, str], success: Schema, *required: str) -> Schema:
    parameters = []
    for parameter, kind in types.items():
        schema: Schema = {"type": kind, "items": {"type": "string"}} if kind == "array" else {"type": kind}
        if parameter in CHOICES:
            schema["enum"] = CHOICES[parameter]
        parameters.append({"name": parameter, "in": "query", "required": parameter in required, "schema": schema})
    return {
        "get": {"operationId": name, "summary": summary, "parameters": parameters, "responses": _responses(success)}
    }


def _responses(success: Schema) -> Schema:
    responses = {"200": success}
    for status in sorted(set(STATUSES.values())):
        codes = ", ".join(code for code, own in STATUSES.items() if own == status)
        responses[str(status)] = {"description": codes, **_json({"$ref": "#/components/schemas/Error"})}
    return responses


def _json(schema: Schema) -> Schema:
    return {"content": {"application/json": {"schema": schema}}}


def _any_of(schemas: list[Schema]) -> Schema:
    """Plain types are joined in one list, which is easier to read."""
    if len(schemas) == 1 or {} in schemas:
        return min(schemas, key=len)
    plain = [schema for schema in schemas if schema.keys() == {"type"} and isinstance(schema["type"], list)]
    choices = [schema for schema in schemas if schema not in plain]
    if plain:
        choices.append({"type": sorted({kind for schema in plain for kind in schema["type"]})})
    return choices[0] if len(choices) == 1 else {"anyOf": choices}


def _about(subject: Any) -> str:
    """Its docstring, without the Python example."""
    return inspect.cleandoc(subject.__doc__ or "").partition(">>>")[0].strip()
