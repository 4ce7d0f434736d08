"""How each query's result is laid out for a person."""

from collections.abc import Iterator, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
from rich.text import Text

from ...monitoring.baseline import Baseline
from ...monitoring.baseline_queries import BaselineInfo
from ...monitoring.check import Check
from ...monitoring.episodes import bursts
from ...monitoring.scores import Blame, Scores
from ...queries.caveats import WarnedList
from ...queries.describe import Description
from ...queries.results import PCAResult, RangeResult, SVDResult
from ...queries.similar import Matches
from ...queries.timeline import Timeline
from ...types import Floats
from .render import Paragraphs, bar, leading_sensors, line, listed, table, when
from .terminal import counted, warning_line

# How many of each are shown.
_PAIRS = 5
_SINGULAR_VALUES = 3
_BLAMED = 5
_STRETCHES = 10
# Past these, the user is warned: one sensor's share of the variance, and the factor by which limits were raised.
_DOMINANT_SHARE = 0.9
_MUCH_RAISED = 5


@singledispatch
def lay_out(result: object, stream: str) -> Paragraphs:
    """The lines and tables for a query's result. Each type of result registers its layout below."""
    raise NotImplementedError(type(result))


@lay_out.register
def _pca(result: PCAResult, stream: str) -> Paragraphs:
    parts = (result.singular_values_, result.explained_variance_ratio_, result.components_)
    yield from _components(f"PCA of {stream}", result, "variance", *parts)
    shares = result.explained_variance_ratio_ @ np.square(result.components_)
    has_wild = any(warning.code == "outlier" for warning in result.warnings)  # which scaling would not cure
    if len(result.sensors) > 1 and (result.scale_ == 1).all() and not has_wild and shares.max() > _DOMINANT_SHARE:
        name = result.sensors[shares.argmax()]
        yield _warning(f"{name} alone holds {shares.max():.1%} of the variance; if the units differ, add --scale.")
    yield from _caveats(result)


@lay_out.register
def _svd(result: SVDResult, stream: str) -> Paragraphs:
    yield from _components(f"SVD of {stream}", result, "energy", result.s, result.energy_ratio, result.Vt)
    yield from _caveats(result)


def _components(
    title: str, result: PCAResult | SVDResult, measure: str, values: Floats, shares: Floats, vectors: Floats
) -> Paragraphs:
    """A row for each component: its singular value, its share of `measure`, and its leading sensors."""
    rows = (
        [str(number), f"{value:.6g}", f"{share:.1%}", leading_sensors(vector, result.sensors)]
        for number, (value, share, vector) in enumerate(zip(values, shares, vectors, strict=True), 1)
    )
    error = f"{result.error_bound:.3g} on the singular values" if result.error_bound else "0 (exact up to rounding)"
    yield from _heading(title, result)
    yield table([">#", ">singular value", f">{measure}", "leading sensors"], rows)
    yield from ("", f"Together {shares.sum():.1%} of the {measure}. Error bound: {error}.")


@lay_out.register
def _description(result: Description, stream: str) -> Paragraphs:
    columns = np.array([result.mean, result.std, result.min, result.max]).T
    rows = ([name, *(_number(value, 5) for value in row)] for name, row in zip(result.sensors, columns, strict=True))
    yield from _heading(stream, result)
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
    yield from _caveats(result)


@lay_out.register
def _timeline(result: Timeline, stream: str) -> Paragraphs:
    values, angles = result.singular_values[:, :_SINGULAR_VALUES], np.nan_to_num(result.angle)
    columns = (result.start, result.n_rows, values, result.angle, angles)
    rows: Iterator[list[str | Text]] = (
        [when(start), f"{count:,}", *map(_number, row), "-" if np.isnan(angle) else f"{angle:.0f}", bar(size / 90, 15)]
        for start, count, row, angle, size in zip(*columns, strict=True)
    )
    size = f"{counted(len(angles), 'window')}, {counted(len(result.sensors), 'sensor')}"
    yield from (line(f"Timeline of {stream}: {size}", "bold"), "")
    yield table(["from", ">rows", *(f">s{number + 1}" for number in range(values.shape[1])), ">angle", ""], rows)
    if angles.any():
        yield from ("", f"The largest turn is {angles.max():.0f} degrees, at {when(result.start[angles.argmax()])}.")
    yield from _widening(result)


@lay_out.register
def _matches(result: Matches, stream: str) -> Paragraphs:
    if not result:
        yield "No other range of that length can be compared: give a shorter one, or search more widely."
        return
    rows = (
        [str(rank), when(match.start), when(match.end), f"{match.n_rows:,}", _number(match.distance)]
        for rank, match in enumerate(result, 1)
    )
    yield from (line(f"The ranges of {stream} that are most alike", "bold"), "")
    yield table([">#", "start", "end", ">rows", ">distance"], rows)


@lay_out.register
def _baseline(result: Baseline, stream: str) -> Paragraphs:
    t2, spe, shift = map(_number, result.limits)
    yield from _heading(f"Baseline {result.name} of {stream}", result)
    yield f"{counted(result.n_components, 'component')}. Limits: T2 {t2}, SPE {spe}, shift {shift}."
    yield "It is watching." if result.watching else "It is not watching; see 'zoomsvd baseline watch'."
    if constant := [name for name, fixed in zip(result.sensors, result.model.constant, strict=True) if fixed]:
        yield _warning(f"Constant, so that any change is an alarm: {listed(constant)}.")
    if result.new_state:
        yield _warning(
            "The range's second half has a state that its first lacks, and that state now counts as normal. If it was "
            "a fault, fit again without it. If not, fit again on a longer range."
        )
    if result.raised > _MUCH_RAISED:
        yield _warning(
            f"The range's two halves differ, so limits were raised up to {result.raised:,.0f} times, and small faults "
            "will be missed. Fit again on a range that has no fault, and has each normal state in both halves."
        )
    yield from _caveats(result)


@lay_out.register
def _watch_state(result: BaselineInfo, stream: str) -> Paragraphs:
    if result.watching:
        yield f"{result.name} is watching what is sent to {stream}; follow it with 'zoomsvd alerts'."
    else:
        yield f"{result.name} is not watching {stream}."


def baselines(found: WarnedList[BaselineInfo], stream: str) -> Paragraphs:
    def state(info: BaselineInfo) -> str:
        return ("watching" if info.watching else "") if info.alarm_since is None else f"ALARM {when(info.alarm_since)}"

    rows: Iterator[list[str | Text]] = (
        [info.name, f"{info.n_rows:,}", Text(f"{when(info.first_time)}\n{when(info.last_time)}"), state(info)]
        for info in found
    )
    advice = f"{stream} has no baselines yet; make one with 'zoomsvd baseline fit'."
    yield table(["baseline", ">rows", "first, last", "state"], rows) if found else advice
    for info in found:
        yield from (_warning(f"{info.name}: {warning_line(warning)}") for warning in info.warnings)


@lay_out.register
def _check(result: Check, stream: str) -> Paragraphs:
    columns = (result.start, result.n_rows, result.t2, result.spe, result.alarm_share, result.suspects)
    rows: Iterator[list[str | Text]] = (
        [
            *(when(start), f"{count:,}", _number(t2, 3), _number(spe, 3), "-" if np.isnan(share) else f"{share:.1%}"),
            line(suspects[0] if suspects else "", "bold red"),
        ]
        for start, count, t2, spe, share, suspects in zip(*columns, strict=True)
    )
    limits = ["limit", "", _number(result.limits.t2, 3), _number(result.limits.spe, 3)]
    yield from (
        line(f"{stream}: {result.alarm.sum():,} of {counted(len(result.alarm), 'window')} in alarm", "bold"),
        "",
    )
    yield table(["from", ">rows", ">mean T2", ">mean SPE", ">alarms", "blame"], [*rows, limits])
    yield from _blame(result, bool(result.alarm.any()))
    yield from _widening(result)


@lay_out.register
def _scores(result: Scores, stream: str) -> Paragraphs:
    """The longest stretches of rows in alarm, in order of time."""

    def at(row: int) -> str:
        return when(row if result.times is None else result.times[row])

    rows = np.flatnonzero(result.alarm)
    stretches = bursts(rows)
    longest = sorted(sorted(stretches, key=len, reverse=True)[:_STRETCHES], key=lambda stretch: stretch[0])
    shown = [[at(stretch[0]), at(stretch[-1]), f"{len(stretch):,}"] for stretch in longest]
    if n_shorter := len(stretches) - len(longest):
        shown.append([f"and {n_shorter:,} shorter"])
    yield line(f"{len(rows):,} of {counted(len(result.alarm), 'row')} in alarm ({result.alarm.mean():.1%})", "bold")
    if shown:
        yield from ("", table(["first", "last", ">rows in alarm"], shown))
    yield from _blame(result, bool(shown))


def _blame(result: Blame, any_alarm: bool) -> Paragraphs:
    """The sensors that are most to blame, each with its share of T2 and of SPE."""
    if any_alarm:
        t2, spe = (part / (part.sum() or 1) for part in (result.t2_contribution, result.spe_contribution))
        rows = (
            [name, _number(result.z2[rank], 3), f"{t2[rank]:.0%}", f"{spe[rank]:.0%}"]
            for rank, name in enumerate(result.blame[:_BLAMED])
        )
        yield from ("", table(["to blame, worst first", ">mean z2", ">of T2", ">of SPE"], rows))
    if result.absent:
        yield _warning(f"Not compared, as they have no value here: {listed(result.absent)}.")


def _heading(title: str, result: RangeResult) -> Paragraphs:
    yield line(f"{title}: {counted(result.n_rows, 'row')} of {counted(len(result.sensors), 'sensor')}", "bold")
    yield from (f"from {when(result.first_time)} to {when(result.last_time)}", "")


def _caveats(result: RangeResult) -> Paragraphs:
    """Warnings about whatever makes the answer differ from one on complete, raw rows."""
    if result.coverage.min() < 1:
        worst = int(result.coverage.argmin())
        percent = np.floor(1000 * result.coverage[worst]) / 10  # never rounded up to 100
        yield _warning(f"Gaps were filled; the most in {result.sensors[worst]}, which has {percent:g}% of its values.")
    if result.left_out:
        yield _warning(f"Left out, as never observed in this range: {listed(result.left_out)}.")
    if result.widened:
        yield _warning("The range was widened to whole blocks, because their rows were pruned.")


def _widening(result: Timeline | Check) -> Paragraphs:
    if result.widened:
        yield _warning("Some windows were widened to whole blocks, because their rows were pruned.")


def _warning(text: str) -> Text:
    return line(text, "yellow")


def _number(value: float, digits: int = 4) -> str:
    """About that many significant digits, with no exponent from 1 to ten million. NaN and infinity are a dash."""
    if not np.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def alert_line(alert: Mapping[str, Any]) -> str:
    """One line for a message of the alerts topic. Raises ValueError, LookupError or TypeError if it is no alert."""
    subject, blame = f"{alert['stream']} ({alert['baseline']})", ", ".join(alert["blame"][:3])
    if alert["event"] == "start":
        return f"{alert['first_time']} ALARM {subject}: {blame}"
    if alert["event"] != "end":
        raise ValueError("an alert is a start or an end")
    return f"{alert['last_time']} {alert['reason']} {subject} after {counted(alert['n_rows'], 'row')}: {blame}"
