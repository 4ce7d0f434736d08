"""SenML in JSON (RFC 8428): a list of records, whose base fields hold until they are given again."""

from typing import Any

from ....errors import BadRowError
from .documents import Readings, are_maps, from_seconds, is_number

_TEXTS, _NUMBERS = {"bn", "bu", "n", "u", "vs", "vd"}, {"bt", "bv", "bs", "bver", "v", "s", "t", "ut"}
_LABELS = {*_TEXTS, *_NUMBERS, "vb"}
_VALUES = {"v", "vb", "vs", "vd", "s"}
_VERSION = 10
_RELATIVE_BELOW = 2**28  # a smaller time counts from now
_SEPARATORS = ":/.-_"


def is_senml(document: Any) -> bool:
    """A base name is SenML's alone. Other lists use `n` and `v` too, so without one every label must be SenML's."""
    if not are_maps(document) or not any(record.keys() & _VALUES for record in document):
        return False
    if any(isinstance(value, dict | list) for record in document for value in record.values()):
        return False
    if any(isinstance(record.get("bn"), str) for record in document):
        return True
    has_names = any(isinstance(record.get("n"), str) for record in document)
    return has_names and all(record.keys() <= _LABELS for record in document)


def read_senml(records: list[dict[str, Any]], now: int) -> Readings:
    """The base name is the stream, and the name is the sensor. `now` is the Kafka record's time, in nanoseconds.

    >>> read_senml([{"bn": "pump-1:", "bt": -2, "bv": 20, "n": "temp", "v": 0.5}], now=9 * 10**9)
    [('pump-1', 7000000000, {'temp': 20.5})]
    """
    base: dict[str, Any] = {"bn": "", "bt": 0, "bv": 0, "bs": 0}
    rows: dict[tuple[int, str | None], dict[str, Any]] = {}
    for index, record in enumerate(records):
        place = f"$[{index}]"
        _check(record, place)
        base |= {label: record[label] for label in base if label in record}
        if not record.keys() & {"v", "vb", "s"}:
            continue
        stream, sensor = _names(base["bn"], record, place)
        seconds = base["bt"] + record.get("t", 0)
        time = from_seconds(seconds, f"{place}.t")
        if seconds < _RELATIVE_BELOW:
            if now < 0:
                raise BadRowError(f"{place}.t: the time counts from now, and the Kafka record has no timestamp")
            time += now
        row = rows.setdefault((time, stream), {})
        if "s" in record:
            row[f"{sensor}/sum"] = float(base["bs"] + record["s"])
        if "v" in record:
            row[sensor] = float(base["bv"] + record["v"])
        elif "vb" in record:
            row[sensor] = record["vb"]
    return sorted(((stream, time, row) for (time, stream), row in rows.items()), key=lambda each: each[1] or 0)


def _check(record: dict[str, Any], place: str) -> None:
    for label, value in record.items():
        if label in _TEXTS and not isinstance(value, str):
            raise BadRowError(f"{place}.{label}: SenML needs text here")
        if label in _NUMBERS and not is_number(value):
            raise BadRowError(f"{place}.{label}: SenML needs a number here")
        if label == "vb" and not isinstance(value, bool):
            raise BadRowError(f"{place}.vb: SenML needs true or false here")
        if label.endswith("_"):
            raise BadRowError(f"{place}: the SenML label {label!r:.60} must be understood, and is not known")
    if record.get("bver", _VERSION) > _VERSION:
        raise BadRowError(f"{place}.bver: SenML is read up to version {_VERSION}")


def _names(base_name: str, record: dict[str, Any], place: str) -> tuple[str | None, str]:
    if name := record.get("n"):
        return base_name.rstrip(_SEPARATORS) or None, name.lstrip(":/") or name
    if not base_name:
        raise BadRowError(f"{place}: a SenML record needs a name, in n or bn")
    # The base name is then the sensor's. The RFC's own example tells such sensors apart by their units alone.
    return None, f"{base_name}/{record['u']}" if "u" in record else base_name
