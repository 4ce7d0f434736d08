"""The settings to recommend for a sample. What the command line or a config file has set is left alone."""

from collections import defaultdict
from typing import Any

from ....lengths import format_duration
from ....settings import Settings
from ..advice import pacing
from ..advice.pacing import SensorSample
from ..mapping import SINGLE_READINGS_INTERVAL
from .trial import Trial

Recommended = tuple[dict[str, Any], list[str]]  # settings, and notes on them


def recommend_settings(trial: Trial, given: dict[str, Any]) -> Recommended:
    streams = {name: list(sensors.values()) for name, sensors in trial.streams.items() if sensors}
    decided = set(given).union(*map(trial.mapping.given_for, streams))
    grid, grid_notes = ({}, []) if "interval" in decided else _grid(trial, streams, may_set_hold="hold" not in decided)
    counters, counter_notes = ({}, []) if "counters" in decided else _counters(trial)
    return grid | counters, grid_notes + counter_notes


def _grid(trial: Trial, streams: dict[str, list[SensorSample]], may_set_hold: bool) -> Recommended:
    """An interval and perhaps a hold, if some stream's readings do not make even rows by themselves."""
    apart = [
        sensors
        for name, sensors in streams.items()
        if trial.admission.settings_of(name).interval or trial.mapping.quality_field or pacing.are_apart(sensors)
    ]
    uneven = apart or [sensors for sensors in streams.values() if pacing.are_irregular(sensors)]
    if not uneven:
        return {}, []
    samples = [sample for sensors in uneven for sample in sensors]
    interval = pacing.interval_for(samples)
    recommended = {"interval": SINGLE_READINGS_INTERVAL if interval is None else format_duration(interval)}
    settings = trial.mapping.defaults.changed(**recommended)
    if may_set_hold and (hold := pacing.hold_for(samples, hold_of(settings))) is not None:
        longest = pacing.MOST_HELD_INTERVALS * (settings.interval or 0)
        settings = settings.changed(hold=format_duration(min(hold, longest)))
        recommended["hold"] = format_duration(hold_of(settings))
    cause = "The sensors report one by one" if apart else "The rows come at uneven times"
    note = (
        f"{cause}, so --interval makes a row every {recommended['interval']}. A reading stands until the next, for "
        f"up to {format_duration(hold_of(settings))}; if a sensor may rightly be silent for longer, give --hold."
    )
    return recommended, [note]


def _counters(trial: Trial) -> Recommended:
    by_name = defaultdict(list)
    for sensors in trial.streams.values():
        for name, sample in sensors.items():
            by_name[name].append(sample)
    sure, possible = pacing.counters_among(by_name, trial.declared_counters)
    notes = []
    if sure:
        notes.append("A counter only rises, and so says little but that time passes. --counter stores its rate.")
    if possible:
        notes.append(f"In this sample {', '.join(possible[:5])} only rose. For a meter's total, add --counter NAME.")
    return {"counters": tuple(sure)} if sure else {}, notes


def hold_of(settings: Settings) -> int:
    """In nanoseconds."""
    return settings.held_intervals * (settings.interval or 0)
