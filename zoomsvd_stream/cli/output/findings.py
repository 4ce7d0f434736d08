"""How each query's result is laid out for a person. Importing this adds them to `lay_out`."""

from collections.abc import Iterator

import numpy as np
from rich.text import Text

from ...escaping import listed
from ...queries.changes import Changes
from ...queries.compare import Comparison
from ...queries.describe import Description
from ...queries.results import PCAResult, SVDResult
from ...queries.sensor_health import SensorFaults
from ...queries.similar import Matches
from ...queries.timeline import Timeline
from ...types import Floats
from .layout import caution, lay_out, range_heading, range_notes, rounded, widening_note
from .render import Paragraphs, bar, leading_sensors, line, table, when
from .terminal import counted

# How many of each are shown.
_PAIRS = 5
_SINGULAR_VALUES = 3
_SHIFTED = 15
_FAULTS = 40
# If one sensor has a larger share of the variance, the user is warned.
_DOMINANT_SHARE = 0.9


@lay_out.register
def _pca(result: PCAResult, stream: str) -> Paragraphs:
    parts = (result.singular_values_, result.explained_variance_ratio_, result.components_)
    yield from _components(f"PCA of {stream}", result, "variance", *parts)
    shares = result.explained_variance_ratio_ @ np.square(result.components_)
    has_wild = any(warning.code == "outlier" for warning in result.warnings)  # which scaling would not cure
    if len(result.sensors) > 1 and (result.scale_ == 1).all() and not has_wild and shares.max() > _DOMINANT_SHARE:
        name = result.sensors[shares.argmax()]
        yield caution(f"{name} alone holds {shares.max():.1%} of the variance; if the units differ, add --scale.")
    yield from range_notes(result)


@lay_out.register
def _svd(result: SVDResult, stream: str) -> Paragraphs:
    yield from _components(f"SVD of {stream}", result, "energy", result.s, result.energy_ratio, result.Vt)
    yield from range_notes(result)


def _components(
    title: str, result: PCAResult | SVDResult, measure: str, values: Floats, shares: Floats, vectors: Floats
) -> Paragraphs:
    """A row for each component: its singular value, its share of `measure`, and its leading sensors."""
    rows = (
        [str(number), f"{value:.6g}", f"{share:.1%}", leading_sensors(vector, result.sensors)]
        for number, (value, share, vector) in enumerate(zip(values, shares, vectors, strict=True), 1)
    )
    error = f"{result.error_bound:.3g} on the singular values" if result.error_bound else "0 (exact up to rounding)"
    yield from range_heading(title, result)
    yield table([">#", ">singular value", f">{measure}", "leading sensors"], rows)
    yield from ("", f"Together {shares.sum():.1%} of the {measure}. Error bound: {error}.")


@lay_out.register
def _description(result: Description, stream: str) -> Paragraphs:
    columns = np.array([result.mean, result.std, result.min, result.max]).T
    rows = ([name, *(rounded(value, 5) for value in row)] for name, row in zip(result.sensors, columns, strict=True))
    yield from range_heading(stream, result)
    yield table(["sensor", ">mean", ">std", ">min", ">max"], rows)
    first, second = np.triu_indices(len(result.sensors), 1)
    values = result.correlation[first, second]
    pairs = [
        [f"{values[pair]:+.3f}", f"{result.sensors[first[pair]]} and {result.sensors[second[pair]]}"]
        for pair in np.argsort(-np.abs(values), kind="stable")[:_PAIRS]
        if np.isfinite(values[pair])
    ]
    if pairs:
        yield from ("", table([">correlation", "the strongest"], pairs))
    yield from range_notes(result)


@lay_out.register
def _timeline(result: Timeline, stream: str) -> Paragraphs:
    values, angles = result.singular_values[:, :_SINGULAR_VALUES], np.nan_to_num(result.angle)
    columns = (result.start, result.n_rows, values, result.angle, angles)
    rows: Iterator[list[str | Text]] = (
        [when(start), f"{count:,}", *map(rounded, row), "-" if np.isnan(angle) else f"{angle:.0f}", bar(size / 90, 15)]
        for start, count, row, angle, size in zip(*columns, strict=True)
    )
    size = f"{counted(len(angles), 'window')}, {counted(len(result.sensors), 'sensor')}"
    yield from (line(f"Timeline of {stream}: {size}", "bold"), "")
    yield table(["from", ">rows", *(f">s{number + 1}" for number in range(values.shape[1])), ">angle", ""], rows)
    if angles.any():
        yield from ("", f"The largest turn is {angles.max():.0f} degrees, at {when(result.start[angles.argmax()])}.")
    yield from widening_note(result)


@lay_out.register
def _matches(result: Matches, stream: str) -> Paragraphs:
    if not result:
        yield "No other range of that length can be compared: give a shorter one, or search more widely."
        return
    rows = (
        [str(rank), when(match.start), when(match.end), f"{match.n_rows:,}", rounded(match.distance)]
        for rank, match in enumerate(result, 1)
    )
    yield from (line(f"The ranges of {stream} that are most alike", "bold"), "")
    yield table([">#", "start", "end", ">rows", ">distance"], rows)


@lay_out.register
def _faults(result: SensorFaults, stream: str) -> Paragraphs:
    if not result:
        yield f"No sensor of {stream} was stuck, silent or spiking."
        return
    longest = sorted(range(len(result)), key=lambda place: -result[place].n_rows)[:_FAULTS]
    what = {"stuck": "stuck at {:.6g}", "silent": "silent", "spike": "spike to {:.6g}"}
    rows = (
        [fault.sensor, what[fault.kind].format(fault.value), when(fault.start), when(fault.end), f"{fault.n_rows:,}"]
        for fault in (result[place] for place in sorted(longest))
    )
    n_sensors = len({fault.sensor for fault in result})
    yield from (line(f"{stream}: {counted(len(result), 'fault')} in {counted(n_sensors, 'sensor')}", "bold"), "")
    yield table(["sensor", "fault", "from", "until", ">rows"], rows)
    if len(result) > _FAULTS:
        yield from ("", f"These are the {_FAULTS} longest; --json gives them all.")


@lay_out.register
def _changes(result: Changes, stream: str) -> Paragraphs:
    if not result:
        yield f"No change in {stream} stands out from how it usually varies."
        return
    rows: Iterator[list[str | Text]] = (
        [when(change.time), f"{change.size:.1f}", bar(change.size / result[0].size, 10), listed(change.sensors, 4)]
        for change in result
    )
    yield from (line(f"When {stream} started to behave differently, largest first", "bold"), "")
    yield table(["from", ">size", "", "sensors, most changed first"], rows)
    yield from ("", "A size of 1 is like one sensor moving by one standard deviation.")


@lay_out.register
def _comparison(result: Comparison, stream: str) -> Paragraphs:
    level = zip(result.reference_mean, result.mean, result.level_deviations, strict=True)
    spread = zip(result.reference_std, result.std, result.spread_deviations, strict=True)
    rows = [
        [name, *(cell for old, new, moved in both for cell in (rounded(old), rounded(new), f"{moved:+z,.1f}"))]
        for name, *both in zip(result.sensors, level, spread, strict=True)
    ]
    reference = f"from {when(result.reference_first_time)} to {when(result.reference_last_time)}"
    yield line(
        f"{stream}: {counted(result.n_rows, 'row')} from {when(result.first_time)} to {when(result.last_time)}", "bold"
    )
    yield from (f"compared with {result.reference_n_rows:,} {reference}", "")
    yield table(["most changed", ">level was", ">is", ">shift", ">spread was", ">is", ">shift"], rows[:_SHIFTED])
    if len(rows) > _SHIFTED:
        yield f"and {len(rows) - _SHIFTED:,} more"
    yield from ("", "Level is the mean, and spread the standard deviation. Shifts are in deviations.")
    pairs = [
        [" and ".join(pair.sensors), f"{pair.reference_correlation:+z.2f}", f"{pair.correlation:+z.2f}"]
        for pair in result.pairs[:_PAIRS]
    ]
    if pairs:
        yield from ("", table(["relations that changed most", ">correlation was", ">is"], pairs))
    if result.error_bound:
        yield from ("", f"Error bound: {result.error_bound:.3g} on the shifts, in the sensors' own units.")
    if result.left_out:
        yield caution(f"Left out, as they have no value in one of the two: {listed(result.left_out)}.")
    yield from widening_note(result)
