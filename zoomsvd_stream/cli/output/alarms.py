"""How baselines, checks, scores and alerts are laid out for a person. Importing this adds them to `lay_out`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from rich.text import Text

from ...escaping import listed
from ...monitoring.baseline import Baseline
from ...monitoring.baseline_queries import BaselineInfo
from ...monitoring.check import Check
from ...monitoring.episodes import bursts
from ...monitoring.history import Alert, Alerts, last_messages
from ...monitoring.scores import Blame, Scores
from ...queries.caveats import WarnedList
from ...queries.condition import in_words
from .layout import caution, lay_out, range_heading, range_notes, rounded, widening_note
from .render import Paragraphs, line, table, when
from .terminal import counted, warning_line

# How many of each are shown.
_BLAMED = 5
_BLAMED_IN_ALERT = 3
_STRETCHES = 10
_MUCH_RAISED = 5  # if limits were raised by a larger factor, the user is warned
_RULES = {
    "delay": "An alert starts once alarms have lasted {}.",
    "recovery": "It ends after {} without one.",
    "silent": "No row for {} is an alert too.",
    "stuck": "A sensor that has one value for {} is an alert too.",
}


@lay_out.register
def _baseline(result: Baseline, stream: str) -> Paragraphs:
    t2, spe, shift = map(rounded, result.limits)
    yield from range_heading(f"Baseline {result.name} of {stream}", result)
    yield f"It knows {counted(result.n_components, 'pattern')} in which the sensors move together (components)."
    limits = [["distance from normal (T2)", t2], ["broken relations (SPE)", spe], ["lasting shift", shift]]
    yield from ("", table(["measure", ">limit"], limits), "")
    if result.where:
        yield f"It judges only the rows in which {in_words(result.where)}."
    if result.rolling:
        yield "It rolls: after each seventh of its length, it is fitted again on the latest rows."
    yield "It is watching." if result.watching else "It is not watching; see 'zoomsvd baseline watch'."
    if constant := [name for name, fixed in zip(result.sensors, result.model.constant, strict=True) if fixed]:
        yield caution(f"Constant, so that any change is an alarm: {listed(constant)}.")
    if result.set_aside:
        yield caution(f"Left out, as wild or as stored too coarsely: {counted(result.set_aside, 'row')}.")
    if result.new_state:
        yield caution(
            "The range's second half has a state that its first lacks, and that state now counts as normal. If it was "
            "a fault, fit again without it. If not, fit again on a longer range."
        )
    if result.raised > _MUCH_RAISED:
        yield caution(
            f"The range's two halves differ, so limits were raised up to {result.raised:,.0f} times, and small faults "
            "will be missed. Fit again on a range that has no fault, and has each normal state in both halves."
        )
    yield from range_notes(result)


@lay_out.register
def _watch_state(result: BaselineInfo, stream: str) -> Paragraphs:
    if result.watching:
        yield f"{result.name} is watching what is sent to {stream}; follow it with 'zoomsvd alerts'."
        yield from (words.format(length) for rule, words in _RULES.items() if (length := getattr(result, rule)))
    else:
        yield f"{result.name} is not watching {stream}."


def baselines(found: WarnedList[BaselineInfo], stream: str) -> Paragraphs:
    def state(info: BaselineInfo) -> str:
        words = []
        if info.alarm_since is not None:
            words.append(f"ALARM {when(info.alarm_since)}")
        elif info.watching:
            words.append("watching")
        if info.rolling:
            words.append("rolling")
        if info.where:
            words.append(f"if {in_words(info.where)}")
        return ", ".join(words)

    rows: Iterator[list[str | Text]] = (
        [info.name, f"{info.n_rows:,}", Text(f"{when(info.first_time)}\n{when(info.last_time)}"), state(info)]
        for info in found
    )
    advice = f"{stream} has no baselines yet; make one with 'zoomsvd baseline fit'."
    yield table(["baseline", ">rows", "first, last", "state"], rows) if found else advice
    for info in found:
        yield from (caution(f"{info.name}: {warning_line(warning)}") for warning in info.warnings)


@lay_out.register
def _check(result: Check, stream: str) -> Paragraphs:
    columns = (result.start, result.n_rows, result.t2, result.spe, result.alarm_share, result.suspects)
    rows: Iterator[list[str | Text]] = (
        [
            *(when(start), f"{count:,}", rounded(t2, 3), rounded(spe, 3), "-" if np.isnan(share) else f"{share:.1%}"),
            line(suspects[0] if suspects else "", "bold red"),
        ]
        for start, count, t2, spe, share, suspects in zip(*columns, strict=True)
    )
    limits = ["limit", "", rounded(result.limits.t2, 3), rounded(result.limits.spe, 3)]
    headings = ["from", ">rows", ">distance\nfrom normal\n(T2)", ">broken\nrelations\n(SPE)", ">in alarm", "blame"]
    summary = f"{stream}: {result.alarm.sum():,} of {counted(len(result.alarm), 'window')} in alarm"
    yield from (line(summary, "bold"), "", table(headings, [*rows, limits]))
    yield from _blame(result, bool(result.alarm.any()))
    yield from widening_note(result)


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
    if n_outside := int(np.isnan(result.t2).sum()):
        yield f"Not judged, as they do not meet the baseline's condition: {counted(n_outside, 'row')}."
    if shown:
        yield from ("", table(["first", "last", ">rows in alarm"], shown))
    yield from _blame(result, bool(shown))


def _blame(result: Blame, any_alarm: bool) -> Paragraphs:
    """The sensors that are most to blame: how far out each is, and its share of T2 and of SPE."""
    if any_alarm:
        t2, spe = (part / (part.sum() or 1) for part in (result.t2_contribution, result.spe_contribution))
        rows = (
            [name, rounded(np.sqrt(result.z2[rank]), 3), f"{t2[rank]:.0%}", f"{spe[rank]:.0%}"]
            for rank, name in enumerate(result.blame[:_BLAMED])
        )
        shares = [">share of distance\nfrom normal (T2)", ">share of broken\nrelations (SPE)"]
        yield from ("", table(["to blame, worst first", ">deviations\nfrom its mean", *shares], rows))
    if result.absent:
        yield caution(f"Not compared, as they have no value here: {listed(result.absent)}.")


@lay_out.register
def _history(result: Alerts, stream: str) -> Paragraphs:
    def cause(alert: Alert) -> str:
        sensors = ", ".join(alert.blame[:_BLAMED_IN_ALERT])
        return {"alarm": f"not normal: {sensors}", "silent": "no rows"}.get(alert.kind, f"{alert.kind}: {sensors}")

    rows: list[list[str | Text]] = [
        [
            Text(f"{when(alert.first_time)}\n{when(alert.last_time) if alert.reason else ''}"),
            *(f"{alert.stream} ({alert.baseline})", cause(alert)),
            alert.reason or line("STILL ON", "bold red"),
        ]
        for alert in last_messages(result)
    ]
    yield line(f"{counted(len(rows), 'alert')} of {stream}", "bold")
    if rows:
        yield from ("", table(["first, last", "stream (baseline)", "what", "ended"], rows))


def alert_line(alert: Mapping[str, Any]) -> str:
    """One line for a message of the alerts topic. Raises ValueError, LookupError or TypeError if it is no alert."""
    subject, kind = f"{alert['stream']} ({alert['baseline']})", str(alert.get("kind", "alarm"))
    blame = ", ".join(alert["blame"][:_BLAMED_IN_ALERT])
    if alert["event"] == "start":
        return f"{when(str(alert['first_time']))} {kind.upper()} {subject}: {blame or 'no rows since then'}"
    if alert["event"] != "end":
        raise ValueError("an alert is a start or an end")
    after = "a silence" if kind == "silent" else f"{counted(alert['n_rows'], 'row')}: {blame}"
    was = " (stuck)" if kind == "stuck" else ""
    return f"{when(str(alert['last_time']))} {alert['reason']} {subject} after {after}{was}"
