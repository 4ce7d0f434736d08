"""The export command."""

import bz2
import gzip
import lzma
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from .. import options
from ..output.terminal import Advance, counted, printable, progress, say

if TYPE_CHECKING:
    from ...files.exporting import Listing

_FORMATS = ("csv", "parquet", "npz")
_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 4, file),
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb", preset=1),
}


def _decomposition(**given: Any) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None and value is not False}


@click.command()
@click.argument("stream", type=options.name)
@click.option("-o", "--output", metavar="FILE", type=Path, default="-", help="[default: standard output]")
@click.option("--format", "kind", type=click.Choice(_FORMATS), help="[default: by the file's name, else csv]")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
@click.option(
    "--what",
    type=click.Choice(["rows", "factors", "scores"]),
    default="rows",
    help="The stored rows, their SVD's factors, or U times s.  [default: rows]",
)
@options.time_range
@click.option("--sensor", "sensors", metavar="NAME", type=options.name, multiple=True, help="Use this one; may repeat.")
@options.group(
    "decomposition",
    _decomposition,
    k=click.option("-k", type=int, help="How many components.  [default: as many as keep --energy]"),
    energy=click.option("--energy", type=float, help="The share to keep without -k.  [default: the stream's]"),
    center=click.option("--center", is_flag=True, help="Subtract each sensor's mean before the SVD."),
    scale=click.option("--scale", is_flag=True, help="Divide each sensor by its deviation before the SVD."),
)
@options.source
def export(
    stream: str,
    output: Path,
    kind: str | None,
    force: bool,
    what: str,
    bounds: dict[str, Any],
    sensors: tuple[str, ...],
    decomposition: dict[str, Any],
    source: options.Source,
) -> None:
    """Write a range's rows or factors as CSV, Parquet or .npz.

    Rows are rebuilt from the stored factors, so they are as exact as the stream's --energy.

    \b
    Example:
      zoomsvd export pump-1 --store plant.zsvd --last 24h -o today.csv
      zoomsvd export pump-1 -b localhost:9092 --what factors -k 3 --center -o pump.npz
    """
    from ...files import exporting, writing

    piped = str(output) == "-"
    with source as opened, ExitStack() as stack:
        kind = _format(output, kind)
        if what == "rows" and decomposition:
            raise click.UsageError("-k, --energy, --center and --scale go with --what factors or --what scores")
        # So that the unfinished file is removed then too.
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        file = sys.stdout.buffer if piped else stack.enter_context(writing.new_file(output, force))
        on_terminal = file.isatty()
        if on_terminal and kind != "csv":
            raise click.UsageError(f"A terminal cannot show {kind}; give -o FILE")
        if pack := _PACKERS.get(output.suffix.lower()):
            file = stack.enter_context(pack(file))
        if what == "rows":
            names = list(sensors) or next((info.sensors for info in opened.streams() if info.name == stream), [])
            listing = exporting.rows(opened[stream], names, bounds)
        else:
            # Always with U, so that factors and scores belong to one SVD, that of the stored rows.
            result = opened[stream].svd(**bounds, **decomposition, sensors=sensors or None)
            listing = exporting.factors(result) if what == "factors" else exporting.scores(result)
        if (what, kind) == ("factors", "npz"):
            writing.write_result(file, result)
        else:
            advance = None if on_terminal else stack.enter_context(progress("Exporting", listing.n_lines))
            if on_terminal:
                listing = listing._replace(names=[printable(name) for name in listing.names])
            listing = listing._replace(parts=_watched(listing, advance))
            if kind == "csv":
                writing.write_csv(file, listing, piped)
            else:
                (writing.write_parquet if kind == "parquet" else writing.write_npz)(file, listing)
        file.flush()
    if not piped:
        wrote = f"the {what} of {counted(result.n_rows, 'row')}" if what != "rows" else counted(listing.n_lines, "row")
        say(f"Wrote {wrote} of {stream} to {output}.")


def _format(output: Path, given: str | None) -> str:
    plain = output.with_suffix("") if output.suffix.lower() in _PACKERS else output
    kind = given or {"": "csv", "txt": "csv", "pq": "parquet"}.get(ending := plain.suffix[1:].lower(), ending)
    if kind not in _FORMATS:
        raise click.UsageError("Name the file .csv, .csv.gz, .parquet or .npz, or give --format")
    if kind != "csv" and plain != output:
        raise click.UsageError("Only CSV can be compressed")
    return kind


def _watched(listing: "Listing", advance: Advance | None) -> Iterator[Any]:
    done = 0
    for part in listing.parts:
        yield part
        done += len(part[0])
        if advance:
            advance(done)


COMMANDS = [export]
