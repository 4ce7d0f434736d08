"""Layouts for what the analyses find: statistics, timelines, matches, baselines, alarms and blame."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from ...monitoring.baseline import Baseline
from ...monitoring.baseline_queries import BaselineInfo
from ...monitoring.check import Check
from ...monitoring.episodes import bursts
from ...monitoring.scores import Blame, Scores
from ...queries.describe import Description
from ...queries.similar import Matches
from ...queries.timeline import Timeline
from .render import answer, bar, caveats, heading, line, listed, table, when
from .terminal import counted

_PAIRS = 5
_SINGULAR_VALUES = 3
_BLAMED = 5
_STRETCHES = 10
_MUCH_RAISED = 5


def _number(value: float, digits: int = 4) -> str:
    if not np.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


@answer.register
def _description(result: Description, stream: str) -> RenderableType:
    columns = np.array([result.mean, result.std, result.min, result.max]).T
    rows = ([name, *(_number(value, 5) for value in row)] for name, row in zip(result.sensors, columns, strict=True))
    first, second = np.triu_indices(len(result.sensors), 1)
    values = result.correlation[first, second]
    pairs = [
        [f"{values[pair]:+.3f}", f"{result.sensors[first[pair]]} and {result.sensors[second[pair]]}"]
        for pair in np.argsort(-np.abs(values), kind="stable")[:_PAIRS]
        if np.isfinite(values[pair])
    ]
    return Group(
        *heading(stream, result),
        table(["sensor", ">mean", ">std", ">min", ">max"], rows),
        *(("", table([">correlation", "the strongest"], pairs)) if pairs else ()),
        *caveats(result),
    )


@answer.register
def _timeline(result: Timeline, stream: str) -> RenderableType:
    values, angles = result.singular_values[:, :_SINGULAR_VALUES], np.nan_to_num(result.angle)
    rows: Iterator[list[str | Text]] = (
        [when(start), f"{count:,}", *map(_number, row), "-" if np.isnan(angle) else f"{angle:.0f}", bar(size / 90, 15)]
        for start, count, row, angle, size in zip(
            result.start, result.n_rows, values, result.angle, angles, strict=True
        )
    )
    turn = f"The largest turn is {angles.max():.0f} degrees, at {when(result.start[angles.argmax()])}."
    return Group(
        line(
            f"Timeline of {stream}: {counted(len(angles), 'window')}, {counted(len(result.sensors), 'sensor')}", "bold"
        ),
        "",
        table(["from", ">rows", *(f">s{number + 1}" for number in range(values.shape[1])), ">angle", ""], rows),
        *(("", line(turn)) if angles.any() else ()),
        *_widening(result),
    )


@answer.register
def _matches(result: Matches, stream: str) -> RenderableType:
    if not result:
        return line("No other range of that length can be compared: give a shorter one, or search more widely.")
    rows = (
        [str(rank), when(match.start), when(match.end), f"{match.n_rows:,}", _number(match.distance)]
        for rank, match in enumerate(result, 1)
    )
    return Group(
        line(f"The ranges of {stream} that are most alike", "bold"),
        "",
        table([">#", "start", "end", ">rows", ">distance"], rows),
    )


@answer.register
def _baseline(result: Baseline, stream: str) -> RenderableType:
    t2, spe, shift = map(_number, result.limits)
    constant = [name for name, fixed in zip(result.sensors, result.model.constant, strict=True) if fixed]
    notes = [f"Constant, so that any change is an alarm: {listed(constant)}."] if constant else []
    if result.new_state:
        notes.append(
            "The range's second half has a state that its first lacks, and that now counts as normal. If it is a "
            "fault, leave it out; if not, a longer range is better."
        )
    if result.raised > _MUCH_RAISED:
        notes.append(
            f"The range's second half is unlike its first, so limits were raised up to {result.raised:,.0f} times and "
            "small faults will pass. Leave out any fault, or take a range in which every normal state recurs."
        )
    return Group(
        *heading(f"Baseline {result.name} of {stream}", result),
        line(f"{counted(result.n_components, 'component')}. Limits: T2 {t2}, SPE {spe}, shift {shift}."),
        line("It is watching." if result.watching else "It is not watching; see 'zoomsvd baseline watch'."),
        *(line(note, "yellow") for note in notes),
        *caveats(result),
    )


@answer.register
def _switched(result: BaselineInfo, stream: str) -> RenderableType:
    if result.watching:
        return line(f"{result.name} is watching what is sent to {stream}; follow it with 'zoomsvd alerts'.")
    return line(f"{result.name} is not watching {stream}.")


def baselines(found: Sequence[BaselineInfo], stream: str) -> RenderableType:
    if not found:
        return line(f"{stream} has no baselines yet; make one with 'zoomsvd baseline fit'.")

    def state(info: BaselineInfo) -> str:
        return ("watching" if info.watching else "") if info.alarm_since is None else f"ALARM {when(info.alarm_since)}"

    rows: Iterator[list[str | Text]] = (
        [info.name, f"{info.n_rows:,}", Text(f"{when(info.first_time)}\n{when(info.last_time)}"), state(info)]
        for info in found
    )
    return table(["baseline", ">rows", "first, last", "state"], rows)


@answer.register
def _check(result: Check, stream: str) -> RenderableType:
    columns = (result.start, result.n_rows, result.t2, result.spe, result.alarm_share, result.suspects)
    rows: Iterator[list[str | Text]] = (
        [
            *(when(start), f"{count:,}", _number(t2, 3), _number(spe, 3), "-" if np.isnan(share) else f"{share:.1%}"),
            line(suspects[0] if suspects else "", "bold red"),
        ]
        for start, count, t2, spe, share, suspects in zip(*columns, strict=True)
    )
    limits = ["limit", "", _number(result.limits.t2, 3), _number(result.limits.spe, 3)]
    return Group(
        line(f"{stream}: {result.alarm.sum():,} of {counted(len(result.alarm), 'window')} in alarm", "bold"),
        "",
        table(["from", ">rows", ">mean T2", ">mean SPE", ">alarms", "blame"], [*rows, limits]),
        *_blame(result, bool(result.alarm.any())),
        *_widening(result),
    )


@answer.register
def _scores(result: Scores, stream: str) -> RenderableType:
    def at(row: int) -> str:
        return when(row if result.times is None else result.times[row])

    rows = np.flatnonzero(result.alarm)
    stretches = bursts(rows)
    longest = sorted(sorted(stretches, key=len, reverse=True)[:_STRETCHES], key=lambda stretch: stretch[0])
    shown = [[at(stretch[0]), at(stretch[-1]), f"{len(stretch):,}"] for stretch in longest]
    shown += [[f"and {len(stretches) - len(longest):,} shorter"]] * (len(stretches) > len(longest))
    return Group(
        line(f"{len(rows):,} of {counted(len(result.alarm), 'row')} in alarm ({result.alarm.mean():.1%})", "bold"),
        *(("", table(["first", "last", ">rows in alarm"], shown)) if shown else ()),
        *_blame(result, bool(shown)),
    )


def _widening(result: Timeline | Check) -> Iterator[Text]:
    if result.widened:
        yield line("Some windows were widened to whole blocks, because their rows were pruned.", "yellow")


def _blame(result: Blame, any_alarm: bool) -> Iterator[RenderableType]:
    if any_alarm:
        t2, spe = (part / (part.sum() or 1) for part in (result.t2_contribution, result.spe_contribution))
        rows = (
            [name, _number(result.z2[rank], 3), f"{t2[rank]:.0%}", f"{spe[rank]:.0%}"]
            for rank, name in enumerate(result.blame[:_BLAMED])
        )
        yield ""
        yield table(["to blame, worst first", ">mean z2", ">of T2", ">of SPE"], rows)
    if result.absent:
        yield line(f"Not compared, as they have no value here: {listed(result.absent)}.", "yellow")


def alert_line(alert: Mapping[str, Any]) -> str:
    subject, blame = f"{alert['stream']} ({alert['baseline']})", ", ".join(alert["blame"][:3])
    if alert["event"] == "start":
        return f"{alert['first_time']} ALARM {subject}: {blame}"
    if alert["event"] != "end":
        raise ValueError("an alert is a start or an end")
    return f"{alert['last_time']} {alert['reason']} {subject} after {counted(alert['n_rows'], 'row')}: {blame}"
