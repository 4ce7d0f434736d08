"""collectd's JSON: a list of value lists, each with the parallel lists `values`, `dsnames` and `dstypes`."""

from typing import Any

from ....errors import BadRowError
from .documents import Readings, are_maps, from_seconds, is_number

_NAME_PARTS = ("plugin", "plugin_instance", "type", "type_instance")
_COUNTING = ("derive", "counter")


def is_collectd(document: Any) -> bool:
    return are_maps(document) and {"values", "dsnames", "plugin"} <= document[0].keys()


def read_collectd(value_lists: list[dict[str, Any]], counters: set[str]) -> Readings:
    """Each host is a stream. The sensors that `dstypes` calls counters are added to `counters`.

    Their values stay as sent. With `StoreRates`, its default, collectd sends rates and still calls them counters.

    >>> sent = {"values": [7], "dsnames": ["value"], "time": 2.5, "host": "a", "plugin": "cpu", "type": "idle"}
    >>> read_collectd([sent], set())
    [('a', 2500000000, {'cpu/idle': 7.0})]
    """
    return [_read_value_list(each, f"$[{index}]", counters) for index, each in enumerate(value_lists)]


def _read_value_list(
    entries: dict[str, Any], place: str, counters: set[str]
) -> tuple[str | None, int | None, dict[str, Any]]:
    values, sources, time = entries.get("values"), entries.get("dsnames"), entries.get("time")
    if not (isinstance(values, list) and isinstance(sources, list) and len(values) == len(sources)):
        raise BadRowError(f"{place}: collectd's values and dsnames must be lists of the same length")
    if not all(value is None or is_number(value) for value in values):
        raise BadRowError(f"{place}.values: need numbers")
    if not is_number(time):
        raise BadRowError(f"{place}.time: need a number")
    host, *parts = (entries.get(name, "") for name in ("host", *_NAME_PARTS))
    if not all(isinstance(text, str) for text in (host, *parts, *sources)):
        raise BadRowError(f"{place}: collectd's host, plugin, type and dsnames must be text")

    prefix = "/".join(filter(None, parts))
    sensors = [prefix] if sources == ["value"] else [f"{prefix}/{source}" for source in sources]
    readings = {sensor: None if value is None else float(value) for sensor, value in zip(sensors, values, strict=True)}
    if len(readings) < len(sensors):
        raise BadRowError(f"{place}.dsnames: a name is given twice")
    if isinstance(types := entries.get("dstypes"), list):
        counters.update(sensor for sensor, kind in zip(sensors, types, strict=False) if kind in _COUNTING)
    return host or None, from_seconds(time, f"{place}.time"), readings
