"""The words that tell the user which flags would read a message, given those that are set already."""

from typing import Any

from ....patterns import matches
from ..advice import Advice, as_typed
from ..mapping import PLACING_FLAGS, SINGLE_READINGS_INTERVAL, MessageMapping
from .shape_findings import ShapeFinding

_CHECK = "; `zoomsvd inspect` checks that on many messages"
TIME_FIRST = (
    "The messages are lists whose first item looks like a time, but it is stored as the sensor s0. Give --time-field 0 "
    "--values-from . --ignore s0 if it is their time, or else --values-from . alone."
)
RANDOM_KEY = (
    "The stream is named after a key that looks random, and has had one message. If keys only spread the load, give "
    "--stream NAME or --stream-from PATH."
)


class Cures:
    """For one topic's mapping."""

    def __init__(self, mapping: MessageMapping) -> None:
        self._mapping = mapping

    def lacking_flags(self, advice: Advice) -> dict[str, Any]:
        """The advised flags that the user has not given, nor made needless by others."""
        mapping = self._mapping
        if mapping.records_from not in (None, ".", advice.flags.get("records_from")):
            return {}  # the advice is about other records
        lacking = {name: value for name, value in advice.flags.items() if not getattr(mapping, name)}
        if mapping.stream or mapping.stream_from:
            lacking.pop("stream", None)
        if mapping.stream_from or not self._is_among_values(lacking.get("stream_from", ())):
            lacking.pop("stream_from", None)
        if mapping.values_from and not self._is_among_values(lacking.get("sensor_from", ())):
            lacking.pop("sensor_from", None)
        if self.is_ignored(lacking.get("quality_field", "")):
            del lacking["quality_field"]
        if mapping.locates_readings or mapping.sensor_from:
            lacking = {
                name: value for name, value in lacking.items() if name == "sensor_from" or name not in PLACING_FLAGS
            }
        return lacking

    def _is_among_values(self, paths: tuple[str, ...]) -> bool:
        """Whether one of these entries lies where the flags look for sensors."""
        mapping = self._mapping
        start = "" if mapping.values_from in (None, ".") else f"{mapping.values_from}."
        return not mapping.value_field and any(path.startswith(start) and not self.is_ignored(path) for path in paths)

    def is_ignored(self, path: str) -> bool:
        names = (path, path.rpartition(".")[2])
        return bool(path) and any(matches(pattern, name) for pattern in self._mapping.ignore for name in names)

    def _typed_flags(self, advice: Advice) -> str:
        flags = {name: value for name, value in advice.flags.items() if name != "stream" or not self._mapping.stream}
        if "quality_field" in flags and "sensor_from" not in flags:  # only an interval's hold shows a bad quality
            flags = {"interval": SINGLE_READINGS_INTERVAL, **flags}
        return as_typed(flags)[:1000]

    def for_advice(self, advice: Advice) -> str:
        return f"The messages seem to be {advice.form}. Give {self._typed_flags(advice)} to read them{_CHECK}."

    def for_skipped_numbers(self, finding: ShapeFinding, is_misplaced: bool) -> str:
        """`is_misplaced` says that a flag is lacking which would say where the readings are."""
        if is_misplaced:
            return f"Some numbers were not stored. {self.for_advice(finding.advice)}"
        if finding.has_json_text:
            return (
                "Some numbers were not stored, as they are in JSON that was sent as text within the message. Have the "
                "sender put them in a map, or else give --ignore PATTERN."
            )
        if self._mapping.locates_readings:
            return (
                "Numbers in a list, or in text that is more than a number, were not stored. If they are no readings, "
                "give --ignore PATTERN."
            )
        if finding.is_numpy_array:
            return "The messages are arrays in msgpack-numpy's form, which is not read. Send them as a packed batch."
        return (
            "Some numbers were not stored, as they are nested, in quotes or in a list. Give --values-from PATH to read "
            "them (--values-from . for all), or else --ignore PATTERN."
        )

    def for_rejection(self, finding: ShapeFinding, cause: str) -> str | None:
        advice = finding.advice
        curing = (*PLACING_FLAGS, "time_field") if "need a time, found a map" in cause else PLACING_FLAGS
        if any(name in curing and not getattr(self._mapping, name) for name in advice.flags):
            return f"the message seems to be {advice.form}: give {self._typed_flags(advice)}"
        if cause.startswith("$[0]: need a number, found a list"):
            return 'a list of lists does not say which column is the time: send {"times": [...], "rows": [...]}'
        if "each needs a time" in cause:
            return f"give {advice.text or '--time-field PATH'}, or --records-from . to use Kafka's timestamp"
        return None


def for_mixed_series(finding: ShapeFinding) -> str:
    flags = as_typed({"stream_from": finding.series_paths or "PATH"})[:1000]
    return f"One sensor gets its values from different series or devices. Give {flags} to keep them apart."


def for_turn_taking(path: str) -> str:
    stream, sensor, ignore = (as_typed({flag: path[:200]}) for flag in ("stream_from", "sensor_from", "ignore"))
    return (
        f"One sensor gets its values from series that take turns. Add {stream} if that entry names a device, {sensor} "
        f"if it names a sensor, or else {ignore}. `zoomsvd inspect` works out all the flags."
    )


def for_key(key: bytes) -> str | None:
    """For a key that is not plain text: what it seems to be, and the flag that reads it."""
    if key.startswith(b'{"schema"'):
        return "a key in Kafka Connect's envelope: give --key-format connect"
    is_integer = len(key) in (4, 8) and key[0] in (*range(9), 0xFF)  # such a first byte is not text
    if key.startswith(b"\0") or is_integer:
        if len(key) == 8:
            return "a key that is an integer or is framed: give --key-format int, or --schema-registry URL"
        if len(key) > 5:
            return "a key in the Schema Registry's framing: give --schema-registry URL"
        return "a key that is a binary integer: give --key-format int"
    return None
