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

from ...escaping import printable
from .. import options, query_options, typed_times
from ..options import StoreOrClient, flag, option
from ..output.terminal import ProgressCallback, counted, progress, say

if TYPE_CHECKING:
    from ...files.exporting import Listing

_FORMATS = ("csv", "parquet", "npz")
_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 4, file),
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb", preset=1),
}


@click.command()
@query_options.stream
@option("-o --output FILE", "The file to write.  [default: standard output]", "path", type=Path, default="-")
@option("--format", "[default: by the file's name, or else csv]", "kind", type=click.Choice(_FORMATS))
@flag("--force", "Replace the file if it exists.")
@option("--what", "What to write.  [default: rows]", type=click.Choice(["rows", "factors", "scores"]), default="rows")
@query_options.arguments("sensors", "k", "energy", "center", "scale")
@options.backend()
def export(
    stream: str, path: Path, kind: str | None, force: bool, what: str, arguments: dict[str, Any], backend: StoreOrClient
) -> None:
    """Write a range to a CSV, Parquet or .npz file.

    Rows are rebuilt from their compressed form, so they are only as exact as the stream's --energy or --tolerance.
    "--what factors" writes the range's SVD instead, and "--what scores" each component's value in each row (U times
    s). -k, --energy, --center and --scale apply only to those two.

    \b
    Example:
      zoomsvd export pump-1 --store plant.zsvd --last 24h -o today.csv
      zoomsvd export pump-1 -b localhost:9092 --what factors -k 3 --center -o pump.npz
    """
    from ...files import exporting

    piped = str(path) == "-"
    with backend as opened, ExitStack() as stack:
        kind, arguments = _format(path, kind), query_options.with_dates(arguments, opened)
        if what == "rows" and arguments.keys() - {"start", "end", "sensors"}:
            raise click.UsageError("-k, --energy, --center and --scale go with --what factors or --what scores")
        # SIGTERM acts as Ctrl-C until the export ends, so that an unfinished file is removed.
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        file = sys.stdout.buffer if piped else stack.enter_context(exporting.new_file(path, force))
        on_terminal = file.isatty()
        if on_terminal and kind != "csv":
            raise click.UsageError(f"A terminal cannot show {kind}; give -o FILE")
        if compress := _COMPRESSORS.get(path.suffix.lower()):
            file = stack.enter_context(compress(file))
        if what == "rows":
            names = arguments.pop("sensors", None)  # what is left is the range
            names = names or next((info.sensors for info in opened.streams() if info.name == stream), [])
            listing = exporting.rows(opened[stream], list(names), arguments, rounded=kind == "csv")
        else:
            # Always with U, so that factors and scores belong to one SVD, that of the stored rows.
            result = opened[stream].svd(**arguments)
            listing = exporting.factors(result) if what == "factors" else exporting.scores(result)
        if (what, kind) == ("factors", "npz"):
            exporting.write_result(file, result)
        else:
            advance = None if on_terminal else stack.enter_context(progress("Exporting", listing.n_lines))
            if on_terminal:
                listing = listing._replace(names=[printable(name) for name in listing.names])
            listing = listing._replace(parts=_parts_with_progress(listing, advance))
            if kind == "csv":
                exporting.write_csv(file, listing, piped, typed_times.zone())
            else:
                (exporting.write_parquet if kind == "parquet" else exporting.write_npz)(file, listing)
        file.flush()
    if not piped:
        wrote = f"the {what} of {counted(result.n_rows, 'row')}" if what != "rows" else counted(listing.n_lines, "row")
        say(f"Wrote {wrote} of {stream} to {path}.")


def _format(path: Path, given: str | None) -> str:
    """The format that --format gives, or else the file's name."""
    plain = path.with_suffix("") if path.suffix.lower() in _COMPRESSORS else path
    kind = given or {"": "csv", "txt": "csv", "pq": "parquet"}.get(ending := plain.suffix[1:].lower(), ending)
    if kind not in _FORMATS:
        raise click.UsageError("Name the file .csv, .csv.gz, .parquet or .npz, or give --format")
    if kind != "csv" and plain != path:
        raise click.UsageError("Only CSV can be compressed; take .gz, .bz2 or .xz off the file's name")
    return kind


def _parts_with_progress(listing: "Listing", advance: ProgressCallback | None) -> Iterator[Any]:
    done = 0
    for part in listing.parts:
        yield part
        done += len(part[0])
        if advance:
            advance(done)
