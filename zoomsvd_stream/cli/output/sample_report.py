"""What `zoomsvd inspect` prints."""

import math
import re
import shutil
from pathlib import Path

from ...consumers.ingest.inspection import InspectedSensor, InspectedStream, Inspection
from ...escaping import listed
from ...times import Time
from .render import Paragraphs, line, table, when
from .terminal import counted, say

_MOST_STREAMS = 8
_MOST_SENSORS = 12
_MOST_CAUSES = 3
_EXAMPLE_CHARACTERS = 230
_UNITS = (("h", 3600, 7200), ("min", 60, 120), ("s", 1, 0.95))  # its seconds, and from how many it is used
# A flag with its value, which may be in quotes; or the words before the first flag.
_FLAG = re.compile(r"""--?\S+ (?:'[^']*'|"[^"]*"|[^\s'"])+|\S+""")


def lay_out_sample(found: Inspection) -> Paragraphs:
    among = f" of about {found.n_offsets:,}" if found.n_offsets > found.n_messages else ""
    partitions = counted(found.n_partitions, "partition")
    yield line(f"{found.topic}: {counted(found.n_messages, 'message')}{among}, from {partitions}", "bold")
    formats = [name if len(found.formats) == 1 else f"{name} ({count:,})" for name, count in found.formats.items()]
    yield f"Format: {listed(formats, 4)}" + (f"; {found.form}." if found.form else ".")
    if found.example:
        is_long = len(found.example) > _EXAMPLE_CHARACTERS
        yield line(f"  {found.example[:_EXAMPLE_CHARACTERS]}{'...' if is_long else ''}", "dim")
    if found.needs:
        yield ""
        yield f"Its values or keys cannot be read without their schemas. Run this again with {found.needs}."
        return
    if found.streams:
        yield from ("", line(f"The sample makes {counted(len(found.streams), 'stream')}", "bold"))
        yield from _streams(found.streams)
    yield ""
    if found.skipped:
        yield f"Skipped entries: {listed(found.skipped, 12)}."
    for n_messages, cause in found.rejected[:_MOST_CAUSES]:
        yield line(f"{counted(n_messages, 'message')} would be rejected: {cause}", "yellow")
    if n_others := sum(each.n_messages for each in found.rejected[_MOST_CAUSES:]):
        yield line(f"{counted(n_others, 'message')} would be rejected for other causes; --json lists them.", "yellow")
    if not found.rejected:
        yield "No message would be rejected."
    for note in found.notes:
        yield from ("", note)


def show_command(command: str, config_path: Path | None) -> None:
    """Lines are broken between flags and with a backslash, so that the command can be copied."""
    width, lines = shutil.get_terminal_size().columns - 2, [" "]
    for word in _FLAG.findall(command):
        if len(lines[-1]) + len(word) >= width and lines[-1].strip():
            lines[-1:] = [f"{lines[-1]} \\", "   "]
        lines[-1] += f" {word}"
    say("", f"Saved {config_path}. To store the topic:" if config_path else "To store the topic in this way:", *lines)


def _streams(streams: list[InspectedStream]) -> Paragraphs:
    rows = [
        (
            each.name,
            f"{len(each.sensors):,}",
            f"{each.n_rows:,}",
            _to_the_second(each.first_time),
            _to_the_second(each.last_time),
        )
        for each in streams[:_MOST_STREAMS]
    ]
    yield table(["stream", ">sensors", ">rows", "from", "to"], rows)
    if n_more := len(streams[_MOST_STREAMS:]):
        yield f"and {n_more:,} more"
    first = streams[0]
    yield ""
    headings = [f"sensor of {first.name}", ">readings", ">about every", ">lowest", ">highest", ""]
    yield table(headings, map(_sensor, first.sensors[:_MOST_SENSORS]))
    if n_more := len(first.sensors[_MOST_SENSORS:]):
        yield f"and {n_more:,} more; --json lists all"


def _to_the_second(time: Time) -> str:
    return re.sub(r"\.\d+", "", when(time))


def _sensor(sensor: InspectedSensor) -> list[str]:
    remarks = ["counter"] if sensor.is_counter else []
    if sensor.n_bad:
        remarks.append(f"{sensor.n_bad:,} of bad quality")
    limits = ["" if math.isnan(value) else f"{value:.6g}" for value in (sensor.min, sensor.max)]
    return [sensor.name, f"{sensor.n_readings:,}", _about(sensor.every), *limits, ", ".join(remarks)]


def _about(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, size = next(((unit, size) for unit, size, least in _UNITS if seconds >= least), ("ms", 1e-3))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
