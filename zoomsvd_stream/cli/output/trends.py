"""How a trend is laid out for a person. Importing this adds it to `lay_out`."""

import numpy as np
from rich.console import Console
from rich.text import Text

from ...queries.trend import Trend
from ...types import Floats, Ints
from .layout import lay_out, rounded
from .render import Paragraphs, line, table, when
from .terminal import counted

_SKETCH_COLUMNS = 30


@lay_out.register
def _trend(result: Trend, stream: str) -> Paragraphs:
    size = f"{counted(int(result.n_rows.sum()), 'row')} in {counted(len(result.times), 'bucket')}"
    yield from (line(f"Trend of {stream}: {size}", "bold"), f"{when(result.times[0])} to {when(result.last_times[-1])}")
    elapsed = result.times.view(np.int64) - float(result.times.view(np.int64)[0])
    width = min(_SKETCH_COLUMNS, len(elapsed))
    places = (elapsed / max(elapsed[-1], 1) * (width - 1)).round().astype(np.int64)
    rows: list[list[str | Text]] = [
        [name, rounded(np.fmin.reduce(low), 5), rounded(np.fmax.reduce(high), 5), _sketch(places, mean)]
        for name, low, mean, high in zip(result.sensors, result.min.T, result.mean.T, result.max.T, strict=True)
    ]
    yield from ("", table(["sensor", ">min", ">max", "mean over time"], rows))
    yield from ("", "--plot draws every bucket, and --json lists them.")
    if result.widened:
        yield "The range cuts pruned blocks, which were taken whole."


def _sketch(places: Ints, means: Floats) -> Text:
    """A bar for each place, as high as the mean of its buckets. A place without a value is blank."""
    bars = " ▁▂▃▄▅▆▇█" if Console().encoding.startswith("utf") else " _.-~=+*#"
    is_known = ~np.isnan(means)
    counts = np.bincount(places, is_known)
    levels = np.bincount(places, np.where(is_known, means, 0)) / np.where(counts, counts, np.nan)
    low, high = np.fmin.reduce(levels), np.fmax.reduce(levels)
    heights = np.nan_to_num(1 + (len(bars) - 2) * (levels - low) / ((high - low) or 1)).round().astype(int)
    return Text("".join(bars[height] for height in heights), "cyan")
