"""InfluxDB's annotated CSV: a series of tables, each with its own annotations and header."""

import csv
import io
import weakref
from collections.abc import Iterator

from ..spool import scratch_file
from .lines import TORN, blocks, split_lines
from .unpacking import OpenFile

INFLUX = "InfluxDB"
_BLOCK_CHARACTERS = 2**18


def as_one_table(file: OpenFile, encoding: str, separator: str) -> None:
    """Replace the content by a copy in which every table has the columns of all. Each line keeps its number."""

    def records() -> Iterator[list[str]]:
        for block in blocks(file.content, encoding, _BLOCK_CHARACTERS):
            yield from (cells for _, cells in split_lines(list(io.StringIO(block)), separator))

    names = list(dict.fromkeys(name for cells in records() if "_time" in cells for name in cells if name))
    copy = scratch_file()
    weakref.finalize(file, copy.close)
    text = io.TextIOWrapper(copy, encoding, newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    header: list[str] = []
    defaults: list[str] = []
    for cells in records():
        if "_time" in cells:
            header, places = cells, [cells.index(name) if name in cells else -1 for name in names]
            n_needed, defaults = max(places) + 1, [*defaults, *[""] * len(cells)]
            writer.writerow(names)
        elif not any(cells):
            writer.writerow([])
        elif cells[0].startswith("#") or not header:
            defaults = ["", *cells[1:]] if cells[0] == "#default" else defaults
            writer.writerows([["#"]] * (1 + "".join(cells).count("\n")))
        elif len(cells) < n_needed or any(cells[len(header) :]):
            writer.writerow([TORN, *cells])  # so that it is dealt with as any other bad line
        else:
            writer.writerow([cells[place] or defaults[place] if place >= 0 else "" for place in places])
    text.detach().seek(0)
    file.content = copy
