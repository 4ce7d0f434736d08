"""Commands that load a file: import, into a store, and publish, into Kafka."""

import time
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from ..errors import BadRequestError, ZoomSVDError
from . import options
from .terminal import counted, say

if TYPE_CHECKING:
    from ..files import Table
    from ..kafka.settings import Connection

Reader: TypeAlias = "Callable[..., Table]"


def _read(file: Path, time_column: str | None, start: int | None, rate: float | None, **how: Any) -> "Table":
    """Check the file, and say how it was read."""
    if (start is None) != (rate is None):
        raise click.UsageError("Give --start and --rate together, or neither")
    from ..files import read_table
    from ..times import format_time
    from .render import listed

    table = read_table(file, time_column=time_column, **how)
    clock = "no time column" if table.time_column is None else f"times from the column {table.time_column!r}"
    if start is not None and rate is not None:
        if table.span:
            raise BadRequestError(f"{file} has {clock}; leave out --start and --rate")
        table = table.clocked(start, 10**9 / Fraction(str(rate)))
        clock = f"{rate:g} rows a second"
    size = f"{counted(table.n_rows, 'row')} of {counted(len(table.sensors), 'sensor')}"
    say(f"Read {file.name}: {size}, {counted(table.n_gaps, 'gap')}, {clock}.")
    say(f"Sensors: {listed(table.sensors)}.")
    if table.span:
        say(f"Times: {format_time(table.span[0])} to {format_time(table.span[1])}.")
    return table


def reading(*, required: bool = True) -> options.Decorator:
    """FILE and how to read it. Gives `read`, which takes `read_table`'s other arguments, or is None without a file."""
    return options.group(
        "read",
        lambda file, **how: file and partial(_read, file, **how),
        file=click.argument("file", type=Path, required=required),
        time_column=click.option(
            "--time-column", metavar="NAME", help="The column of times.  [default: found by its name or its dates]"
        ),
        start=click.option(
            "--start", metavar="TIME", type=options.moment, help="For a file without times: the first row's time."
        ),
        rate=click.option("--rate", metavar="HZ", type=options.positive, help="With --start: rows a second."),
    )


def _stored_time_unit(store_path: Path, stream: str) -> str | None:
    from ..store import Store

    # The store and the stream may not exist yet. Any other fault comes up again when they are opened for writing.
    with suppress(ZoomSVDError), Store(store_path, readonly=True) as store:
        return store[stream]._definition().settings.time_unit
    return None


_stream = click.option("--stream", metavar="NAME", type=options.name, required=True, help="The stream to add to.")


@click.command("import")
@options.store()
@_stream
@reading()
@options.stream_settings
def import_(store_path: Path, stream: str, read: Reader, settings: dict[str, Any]) -> None:
    """Add a CSV file's rows to a store, without Kafka.

    The file, which may be gzipped, is checked to its end first. Rows without times are numbered from 0.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
    """
    from ..store import Store

    table = read(time_unit=settings.get("time_unit") or _stored_time_unit(store_path, stream))
    done = 0
    with Store(store_path) as store:
        target = store.stream(stream, **settings)
        try:
            for times, rows in table.chunks():
                target.append(rows, None if times is None else times.view("datetime64[ns]"), table.sensors)
                done += len(rows)
        except (ZoomSVDError, KeyboardInterrupt):
            if done:
                say(f"Stopped after storing the first {counted(done, 'row')}; importing them again would double them.")
            raise
    say(f"Imported {counted(done, 'row')} into {stream}{'' if table.span else ', whose times are row numbers'}.")


@click.command()
@options.kafka()
@click.option("-t", "--topic", required=True, help="The topic to send to; created if it is missing.")
@_stream
@reading()
@options.time_unit
@options.timeout
def publish(
    connection: "Connection", topic: str, stream: str, read: Reader, time_unit: str | None, timeout: float
) -> None:
    """Send a CSV file's rows to a Kafka topic, as msgpack.

    The file, which may be gzipped, is checked to its end first. Rows in Kafka need times: a file without them gets
    the time of sending, unless --start and --rate give the true ones.

    \b
    Example:
      zoomsvd publish pump.csv -b localhost:9092 -t sensors --stream pump-1
    """
    from ..kafka.publisher import Publisher
    from ..times import format_time

    table = read(time_unit=time_unit)
    with Publisher(connection.brokers, topic, config=connection.properties, timeout=timeout) as publisher:
        if table.span is None:
            # Distinct, so that a range can cut anywhere, yet so close that a file sent next comes after this one.
            now = time.time_ns() // 1000 * 1000
            table = table.clocked(now, Fraction(1000))
            say(f"Rows in Kafka need times, so these are 1 microsecond apart from {format_time(now)}.")
            say("To give the true times, use --start and --rate.")
        for times, rows in table.chunks():
            assert times is not None
            publisher.publish(stream, rows, times.view("datetime64[ns]"), table.sensors)
    say(f"Published {counted(publisher.n_delivered, 'row')} of {stream} to the topic {topic}.")


COMMANDS = [import_, publish]
