"""Kafka Connect's envelope, {"schema": ..., "payload": ...}. Only the schema marks times and decimals."""

from base64 import b64decode
from typing import Any

from ....errors import BadRowError
from .logical_types import TIME_TYPES, VARIABLE_DECIMAL, decimal_value

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_FLOATS = ("float", "double", "float32", "float64")
_NUMBERS = ("int8", "int16", "int32", "int64", "boolean", *_FLOATS)


def is_envelope(document: Any) -> bool:
    if not isinstance(document, dict) or document.keys() != {"schema", "payload"}:
        return False
    return isinstance(document["schema"], dict) and "type" in document["schema"]


def payload_of(envelope: dict[str, Any]) -> Any:
    """The payload, with its times and decimals as the decoder reads them.

    >>> payload_of({"schema": {"type": "bytes", "name": _DECIMAL, "parameters": {"scale": "2"}}, "payload": "AUU="})
    3.25
    """
    try:
        return _typed(envelope["schema"], envelope["payload"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise BadRowError(
            f"the payload does not fit the schema in its Kafka Connect envelope: {error!s:.200}"
        ) from None


def _typed(schema: dict[str, Any], value: Any) -> Any:
    kind, name = schema.get("type"), schema.get("name")
    if value is None:
        return None
    if name in TIME_TYPES:
        if type(value) is not int:
            raise TypeError(f"need a whole number for a {name}")
        return TIME_TYPES[name](value)
    if name == _DECIMAL and isinstance(value, str):  # with decimal.format=NUMERIC it is a number already
        return decimal_value(b64decode(value, validate=True), int(schema["parameters"]["scale"]))
    if name == VARIABLE_DECIMAL:
        return decimal_value(b64decode(value["value"], validate=True), int(value["scale"]))
    if kind == "struct":
        return _struct({field["field"]: field for field in schema["fields"]}, value)
    if kind == "array":
        if not isinstance(value, list):
            raise TypeError("need a list for an array")
        return [_typed(schema["items"], item) for item in value]
    if kind == "map":  # one whose keys are not text is a list of pairs
        pairs = value.items() if isinstance(value, dict) else value
        return {str(key): _typed(schema["values"], item) for key, item in pairs}
    return float(value) if kind in _FLOATS and value in ("NaN", "Infinity", "-Infinity") else value


def _struct(fields: dict[str, Any], entries: dict[str, Any]) -> dict[str, Any]:
    """A null is left out unless it stands for a number. Otherwise an empty comment would become a sensor."""
    return {
        name: _typed(fields.get(name, {}), value)
        for name, value in entries.items()
        if value is not None or _is_reading(fields.get(name, {}))
    }


def _is_reading(schema: dict[str, Any]) -> bool:
    name = schema.get("name")
    return name in (_DECIMAL, VARIABLE_DECIMAL) or (schema.get("type") in _NUMBERS and name not in TIME_TYPES)
