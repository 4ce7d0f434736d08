"""What the demo shows. Every finding comes from the worker's answers; the rows are kept only to check them."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from rich.filesize import decimal

from ...consumers.ingest.advice import advise
from ...consumers.ingest.mapping import MessageMapping
from ...consumers.web.access import Access
from ...errors import BadRequestError, EmptyRangeError, TooLargeError, ZoomSVDError
from ...escaping import listed
from ...files import Table
from ...limits import MAX_VALUE
from ...queries.results import PCAResult
from ...settings import Settings
from ...times import TimeLike, format_time, to_nanoseconds
from ...types import Floats
from ..output.render import bar, leading_sensors, line, show, table
from ..output.terminal import counted
from . import plant
from .live import LivePlant, serve_page
from .pipeline import STREAM, Pipeline, running

T = TypeVar("T")

_BASELINE = "normal"
_RECOVERY = "15m"  # the plant's bearing rubs by fits, and that is one fault
_WINDOWS = 12
_LEAST_WINDOW_ROWS = 50
_WINDOW_COMPONENTS = 20
_TOP = 3  # how many components, sensors, matches or alerts are shown
_LEAST_SHARE = 0.001  # a smaller change or component is not worth showing
_SECOND = 10**9


@dataclass(frozen=True)
class _DemoData:
    """The raw rows that the demo sends."""

    sensors: tuple[str, ...]
    times: NDArray[np.int64]  # ascending
    rows: Floats
    timed: bool = True  # if not, row n is sent with the time n seconds
    on_change: bool = False  # if so, they are sent one tag a message, and the ingester makes the rows again

    def label(self, row: int) -> str:
        """How a row is named in the output: by its time, or else its number."""
        return format_time(self.times[row]).replace("T", " ").rstrip("Z") if self.timed else f"row {row:,}"

    def label_at(self, moment: TimeLike) -> str:
        """The label of the first row from that time on."""
        return self.label(min(int(self.times.searchsorted(to_nanoseconds(moment))), len(self.times) - 1))

    def time(self, row: int) -> np.datetime64 | None:
        """A row's time as the bound of a range. Past the last row it is None, an open end."""
        return np.datetime64(int(self.times[row]), "ns") if row < len(self.times) else None


def run_on_plant(settings: dict[str, Any], web: Access | None = None) -> None:
    sensors, times, rows = plant.simulate()
    if web:  # the two days end now, so that the plant can go on live
        times += int(time.time()) * _SECOND - times[-1]
    data = _DemoData(sensors, times, rows, on_change=True)
    message = next(plant.on_change(data.sensors, data.times[:1], data.rows[:1]))
    advice = advise([json.loads(message)], [STREAM.encode()])
    show(
        line("A SIMULATED pumping station", "bold"),
        f"Three pumps, {len(data.sensors)} sensors, two days. As in most plants, each sensor sends a",
        "message of its own, and only when its value changes:",
        line(f"  {message.decode()}", "dim"),
        "'zoomsvd inspect' works out the flags that read such messages:",
        line(f"  {advice.text}", "dim"),
        "",
        f"At {data.label(plant.FAULT_ROW)} a bearing of pump 2 starts to rub. No sensor's level",
        "or spread changes, so no threshold would trip. Can zoomsvd find it?",
    )
    _run(data, MessageMapping(Settings.checked(**settings, interval="1s"), **advice.flags), web)
    if not web:
        show("", "Real sensors compress less than simulated ones. Try yours: zoomsvd demo FILE")
        show("To zoom into this plant in a browser: make demo-web, or zoomsvd demo --web")


def run_on_file(file: Table, max_values: int, settings: dict[str, Any], web: Access | None = None) -> None:
    if file.n_rows == max_values // len(file.sensors):
        show("The demo reads no further than that; 'zoomsvd import' takes a file of any size.")
    chunks = list(file.chunks())
    rows = np.concatenate([chunk.rows for chunk in chunks])
    if file.span is None:
        data = _DemoData(file.sensors, _SECOND * np.arange(len(rows), dtype=np.int64), rows, timed=False)
    else:
        times = np.concatenate([chunk.times for chunk in chunks if chunk.times is not None])
        order = np.argsort(times, kind="stable")
        data = _DemoData(file.sensors, times[order], rows[order])
    _run(data, MessageMapping(Settings.checked(**settings)), web)


def _run(data: _DemoData, mapping: MessageMapping, web: Access | None) -> None:
    _heading("1. Readings go into Kafka, and are stored as compressed rows")
    with running(mapping) as pipeline:
        show("A stand-in for Kafka is up. An ingester stores rows, and a worker answers.")
        watched_from = _load(pipeline, data)
        _compare_windows(pipeline, data)
        _search(pipeline, data)
        _show_alerts(pipeline, data, watched_from)
        _check_against_numpy(pipeline, data, mapping.defaults)
        if web and data.on_change:
            serve_page(pipeline, web, LivePlant(pipeline, data.sensors, data.rows, int(data.times[-1])))
        elif web:
            serve_page(pipeline, web, None)


def _heading(text: str) -> None:
    show("", line(text, "bold"))


def _timed(call: Callable[..., T], *arguments: Any, **keywords: Any) -> tuple[T, float]:
    """The call's result, and the milliseconds that it took."""
    started = time.perf_counter()
    return call(*arguments, **keywords), 1000 * (time.perf_counter() - started)


def _load(pipeline: Pipeline, data: _DemoData) -> int | None:
    """Send half of the rows, fit a baseline to them and have it watch, then send the rest.

    Returns the number of the first watched row, or None if no baseline could be fitted.
    """

    half, watched_from = (len(data.rows) + 1) // 2, None
    send = pipeline.send_tags if data.on_change else pipeline.send_rows
    _, first_half = _timed(send, data.sensors, data.times[:half], data.rows[:half])
    with suppress(BadRequestError, EmptyRangeError):  # too few rows, or nothing varies
        pipeline.client[STREAM].fit_baseline(_BASELINE)
        pipeline.client[STREAM].watch(_BASELINE, recovery=_RECOVERY if data.on_change else None)
        watched_from = half
    _, second_half = _timed(send, data.sensors, data.times[half:], data.rows[half:])
    seconds = (first_half + second_half) / 1000
    (info,) = pipeline.client.streams()
    if sizes := pipeline.message_sizes:
        show(
            f"Publishing {len(sizes):,} messages ({decimal(sum(sizes))}) and storing them took {seconds:.1f} s.",
            f"They make {counted(info.n_rows, 'row')}, one a second, in which each value holds until the next.",
        )
    else:
        show(f"Publishing {counted(info.n_rows, 'row')} and storing them took {seconds:.1f} s.")
    show(f"Stored, they take {decimal(info.n_bytes)}: {8 * info.n_bytes / data.rows.size:.1f} bits a value.")
    return watched_from


def _timed_pca(pipeline: Pipeline, data: _DemoData, first: int, end: int, k: int) -> tuple[PCAResult, float]:
    """The standardised PCA of a range of rows, and the milliseconds from request to reply."""
    return _timed(pipeline.client[STREAM].pca, data.time(first), data.time(end), k=k, scale=True)


def _correlation(result: PCAResult, sensors: tuple[str, ...]) -> Floats:
    """The correlation matrix of all `sensors`, rebuilt from the components. It is 0 for sensors that were left out."""
    loadings = np.zeros((len(result.components_), len(sensors)))
    loadings[:, np.isin(sensors, result.sensors)] = result.singular_values_[:, None] * result.components_
    return loadings.T @ loadings / float(result.n_rows)


def _compare_windows(pipeline: Pipeline, data: _DemoData) -> None:
    _heading("2. Did the sensors always move together in the same way?")
    count = min(_WINDOWS, max(len(data.rows) // _LEAST_WINDOW_ROWS, 1))
    results, milliseconds = {}, []
    for first, end in pairwise(len(data.rows) * n // count for n in range(count + 1)):
        if data.time(first) != data.time(end):
            with suppress(EmptyRangeError):
                results[first], taken = _timed_pca(pipeline, data, first, end, _WINDOW_COMPONENTS)
                milliseconds.append(taken)
    if len(results) < 2 or len(data.sensors) < 2:
        show("There are too few rows or sensors to compare one range with another.")
        return

    # For each later range and each sensor: how far its correlations are from those in the first range.
    opening, *later = results
    usual = _correlation(results[opening], data.sensors)
    changes = {first: np.linalg.norm(_correlation(results[first], data.sensors) - usual, axis=1) for first in later}
    whole = max(float(np.linalg.norm(usual)), 1.0)  # the norm is 0 if every sensor was constant
    sizes = {first: float(np.linalg.norm(change)) / whole for first, change in changes.items()}
    worst = max(sizes, key=sizes.__getitem__)
    rows = [(data.label(first), f"{size:.0%}", bar(size / max(sizes[worst], 0.1), 30)) for first, size in sizes.items()]
    headings = ["range from", ">change", "in how they move together, since the first range"]
    show(f"The worker analysed {len(results)} ranges by PCA, in about {median(milliseconds):.0f} ms each:", "")
    show(table(headings, [[data.label(opening), "-", ""], *rows]), "")
    if sizes[worst] < _LEAST_SHARE:
        show("Nothing changed.")
        return
    # Every sensor changes a little, through its correlation with those that changed a lot.
    change = changes[worst]
    order = [i for i in np.argsort(-change)[:_TOP] if change[i] >= change.max() / 2]
    show(line(f"Changed most: {listed([data.sensors[i] for i in order])}.", "bold yellow"))
    for title, first in (("In the first range", opening), (f"From {data.label(worst)}", worst)):
        result = results[first]
        top = zip(result.explained_variance_ratio_[:_TOP], result.components_, strict=False)
        parts = [[f"{share:.1%}", leading_sensors(row, result.sensors)] for share, row in top if share >= _LEAST_SHARE]
        show("", table([">variance", f"{title}, these sensors move together (with weights)"], parts))


def _search(pipeline: Pipeline, data: _DemoData) -> None:
    _heading("3. When did it behave as it does at the end?")
    first = len(data.rows) - max(len(data.rows) // (4 * _WINDOWS), _LEAST_WINDOW_ROWS)
    matches = None
    if first > 0:
        with suppress(BadRequestError, EmptyRangeError, TooLargeError):
            matches, taken = _timed(pipeline.client[STREAM].similar, data.time(first), None, top=_TOP)
    if not matches:
        show("There are too few rows to search.")
        return
    show(f"The best matches for the rows from {data.label(first)} on ({taken:.0f} ms):", "")
    show(
        table(["range from", ">distance"], ([data.label_at(match.start), f"{match.distance:.2f}"] for match in matches))
    )


def _show_alerts(pipeline: Pipeline, data: _DemoData, watched_from: int | None) -> None:
    _heading("4. Would it have raised an alert?")
    if watched_from is None:
        show("There are too few rows, or too little varies, to learn what is normal.")
        return
    starts = [alert for alert in pipeline.alerts() if alert["event"] == "start"]
    show(
        f"A baseline learnt what is normal before {data.label(watched_from)}, and then watched.",
        f"It published {counted(len(starts), 'alert')} to {pipeline.connection.alerts_topic}.",
    )
    for alert in starts[:_TOP]:
        when = data.label_at(alert["first_time"])
        show(line(f"{when}: blame {listed(alert['blame'][:2])}.", "bold yellow"))


def _filled(rows: Floats, settings: Settings) -> tuple[Floats, NDArray[np.bool_]]:
    """The rows with their gaps filled as the store fills them, and a mask of the values that were present.

    A gap takes the sensor's last value. In the blocks before the sensor's first value, it stays NaN.
    """
    seen = (np.abs(rows) <= MAX_VALUE) & ~np.isin(rows, settings.missing)
    numbers, first = np.arange(len(rows))[:, None], seen.argmax(axis=0)
    filled = np.take_along_axis(rows, np.maximum.accumulate(np.where(seen, numbers, first), axis=0), axis=0)
    filled[numbers < first - first % settings.block_size] = np.nan
    return filled, seen


def _check_against_numpy(pipeline: Pipeline, data: _DemoData, settings: Settings) -> None:
    """Compare a PCA with numpy's on the raw rows, and raise if they differ by more than the error bound."""
    _heading("5. Is it right? The sizes of the main components, beside numpy's from raw rows")
    n = len(data.rows)
    # Most of the rows, with ends that cut through blocks.
    first = int(np.searchsorted(data.times, data.times[n // 97]))
    end = int(np.searchsorted(data.times, data.times[n - 1 - n // 89], side="right"))
    ours, our_milliseconds = _timed_pca(pipeline, data, first, end, _TOP)

    filled, seen = _filled(data.rows, settings)
    rows = filled[first:end, seen[first:end].any(axis=0)]
    mean = np.nanmean(rows, axis=0)
    rows = np.where(np.isnan(rows), mean, rows)
    varies = np.ptp(rows, axis=0) > 0
    standardised = (rows - mean) * varies / np.where(varies, rows.std(axis=0), 1)
    singular_values, their_milliseconds = _timed(np.linalg.svd, standardised, compute_uv=False)
    theirs = np.asarray(singular_values)[: len(ours.singular_values_)]

    difference = float(np.linalg.norm(ours.singular_values_ - theirs))
    rounding = 1e-9 * float(np.linalg.norm(rows * varies / ours.scale_))
    answers = (
        ("zoomsvd, over Kafka", ours.singular_values_, our_milliseconds),
        ("numpy.linalg.svd, in memory", theirs, their_milliseconds),
    )
    headings = [f"{counted(end - first, 'row')}, standardised", *(f">s{n + 1}" for n in range(len(theirs))), ">time"]
    cells = [[who, *(f"{value:.3f}" for value in values), f"{taken:.0f} ms"] for who, values, taken in answers]
    show("", table(headings, cells), "")
    show(f"They differ by {difference:.3g}; the error bound allowed {ours.error_bound:.3g}, plus rounding.")
    if ours.n_rows != end - first or difference > ours.error_bound + rounding:
        raise ZoomSVDError("the answer is not within its bound of numpy's; please report this bug in zoomsvd")
