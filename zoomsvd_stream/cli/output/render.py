"""Results laid out for a person, or as JSON. Every name passes through `printable`, and markup is off."""

from collections.abc import Iterable, Sequence
from functools import singledispatch

import click
import numpy as np
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from ...protocol.encoding import to_json
from ...queries.results import PCAResult, RangeResult, SVDResult
from ...times import Time, format_time
from ...types import Floats
from .terminal import counted, printable

_LEADING_SENSORS = 3
_LISTED_NAMES = 8
_DOMINANT_SHARE = 0.9


def show(*parts: RenderableType) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    for part in parts:
        console.print(part)


def show_json(result: object) -> None:
    click.echo(b"".join(to_json(result)))


def line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """A heading that starts with '>' is of numbers. Cells wrap, so that no name or digit is cut off."""
    made = Table(box=None, header_style="dim", pad_edge=False)
    for heading in headings:
        numeric = heading.startswith(">")
        made.add_column(heading.lstrip(">"), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold")
    for row in rows:
        made.add_row(*(line(cell) if isinstance(cell, str) else cell for cell in row))
    return made


def bar(share: float, width: int, style: str = "cyan") -> Text:
    block = "■" if Console().encoding.startswith("utf") else "#"
    return Text(block * round(share * width), style)


def when(time: Time | None) -> str:
    if isinstance(time, np.datetime64):
        return format_time(int(time.astype("datetime64[ns]").astype(np.int64)))
    return "" if time is None else f"row {time}"


def listed(names: Sequence[str]) -> str:
    rest = len(names) - _LISTED_NAMES
    return f"{', '.join(names[:_LISTED_NAMES])} and {rest:,} more" if rest > 1 else ", ".join(names)


@singledispatch
def answer(result: object, stream: str) -> RenderableType:
    """A query's result. Each type of result registers its own layout."""
    raise NotImplementedError(type(result))


@answer.register
def _pca(result: PCAResult, stream: str) -> RenderableType:
    parts = (result.singular_values_, result.explained_variance_ratio_, result.components_)
    return _decomposition(f"PCA of {stream}", result, result.error_bound, "variance", *parts)


@answer.register
def _svd(result: SVDResult, stream: str) -> RenderableType:
    parts = (result.s, result.energy_ratio, result.Vt)
    return _decomposition(f"SVD of {stream}", result, result.error_bound, "energy", *parts)


def leading(vector: Floats, sensors: Sequence[str]) -> str:
    """The sensors that weigh most in a unit vector, with their weights."""
    order = np.argsort(-np.abs(vector), kind="stable")[:_LEADING_SENSORS]
    return ", ".join(f"{sensors[i]} {vector[i]:+.2f}" for i in order if abs(vector[i]) >= 0.005)


def _decomposition(
    title: str, result: RangeResult, bound: float, measure: str, values: Floats, shares: Floats, vectors: Floats
) -> RenderableType:
    rows = (
        [str(number), f"{value:.6g}", f"{share:.1%}", leading(vector, result.sensors)]
        for number, (value, share, vector) in enumerate(zip(values, shares, vectors, strict=True), 1)
    )
    error = f"{bound:.3g} on the singular values" if bound else "0 (exact up to rounding)"
    return Group(
        *heading(title, result),
        table([">#", ">singular value", f">{measure}", "leading sensors"], rows),
        "",
        line(f"Together {shares.sum():.1%} of the {measure}. Error bound: {error}."),
        *caveats(result),
    )


def heading(title: str, result: RangeResult) -> list[Text]:
    return [
        line(f"{title}: {counted(result.n_rows, 'row')} of {counted(len(result.sensors), 'sensor')}", "bold"),
        line(f"from {when(result.first_time)} to {when(result.last_time)}"),
        line(""),
    ]


def caveats(result: RangeResult) -> list[Text]:
    return [line(caveat, "yellow") for caveat in _caveats(result)]


def _caveats(result: RangeResult) -> Iterable[str]:
    if isinstance(result, PCAResult) and len(result.sensors) > 1 and (result.scale_ == 1).all():
        shares = result.explained_variance_ratio_ @ np.square(result.components_)
        if shares.max() > _DOMINANT_SHARE:
            name = result.sensors[shares.argmax()]
            yield f"{name} alone holds {shares.max():.1%} of the variance; if the units differ, add --scale."
    if result.coverage.min() < 1:
        worst = int(result.coverage.argmin())
        percent = np.floor(1000 * result.coverage[worst]) / 10  # never rounded up to 100
        yield f"Gaps were filled; the most in {result.sensors[worst]}, which has {percent:g}% of its values."
    if result.left_out:
        yield f"Left out, as never observed in this range: {listed(result.left_out)}."
    if result.unresolved:
        yield f"Compression blurs these over so short or quiet a range: {listed(result.unresolved)}."
    if result.widened:
        yield "The range was widened to whole blocks, because their rows were pruned."
