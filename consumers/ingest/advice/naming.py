"""What names the stream: the key, some of a message's entries, or nothing but the topic."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

from . import vocabulary as words
from .entries import EACH, Entry, dotted
from .entry_roles import Roles

_GIBBERISH = re.compile(rb"(?=.*\d)[0-9A-Fa-f-]{8,}|(?=.*\d)[\w+/=-]{20,}")
_ENOUGH_KEYS = 50
_MOST_LABELS = 4
_MOST_CANDIDATES = 30
_FEWEST_TURNS = 3  # that each of a label's values must have had, on average

Column = Sequence[Hashable]  # a value for each record


def key_format(keys: Sequence[bytes | None]) -> str:
    """How the keys are written, as --key-format takes it.

    >>> key_format([b"pump", None]), key_format([(7).to_bytes(4)]), key_format([b'{"schema": null, "payload": "a"}'])
    ('text', 'int', 'connect')
    """
    given = {key for key in keys if key}
    if given and all(key.startswith(b"{") and b'"payload"' in key for key in given):
        return "connect"
    is_binary = any(not key.decode(errors="replace").replace("\ufffd", "\0").isprintable() for key in given)
    return "int" if is_binary and {len(key) for key in given} in ({2}, {4}, {8}) else "text"


def stream_flags(roles: Roles, topic: str) -> dict[str, Any]:
    """--stream or --stream-from, if the keys will not do. It adds to `roles.sensor_from` what tells sensors apart."""
    if ("stream",) in roles.entries:
        return {}
    labels = [each for each in roles.labels() if not _is_unique(_column(roles, each), roles)][:_MOST_CANDIDATES]
    if roles.tag:  # another name for the same tag, such as its id, tells nothing apart
        tags = _column(roles, roles.tag)
        labels = [each for each in labels if each.n_distinct == 1 or not _are_alike(_column(roles, each), tags)]
    devices = sorted((each for each in labels if each.is_device), key=_device_rank)
    by_key = _keys_name_streams(roles, devices)
    chosen = [] if by_key else devices[:1]

    while len(chosen) + len(roles.sensor_from) < _MOST_LABELS:
        series = _series(roles, by_key, chosen)
        mixed = {each: _mixing(roles, series, each) for each in labels if each not in chosen}
        best = max(mixed, key=lambda each: (mixed[each], each in devices), default=None)
        if best is None or not mixed[best]:
            break
        if roles.sensor_from and best not in devices:
            roles.sensor_from.append(dotted(best.path))
        else:
            chosen.append(best)

    if not chosen:
        return {} if by_key or not any(roles.keys) else {"stream": topic}
    if roles.is_metric and ("name",) in roles.entries and any(each not in devices for each in chosen):
        chosen = list(dict.fromkeys([*chosen, roles.entries["name",]]))  # web-1/diskio/sda says more than web-1/sda
    chosen.sort(key=lambda each: (each not in devices[:1], len(each.path)))
    names = list(zip(*(_column(roles, each) for each in chosen), strict=True))
    needs_key = by_key and not (chosen[0] in devices and _determines(names, roles.keys))
    return {"stream_from": (*(["@key"] if needs_key else []), *(dotted(each.path) for each in chosen))}


def _device_rank(entry: Entry) -> tuple[object, ...]:
    is_vague = entry.name.lower() == "id" and (len(entry.path) == 1 or entry.full_name not in words.DEVICE)
    return -len(entry.values), entry.n_distinct == 1, is_vague, entry.is_numeric, len(entry.path)


def _column(roles: Roles, entry: Entry) -> Column:
    return [None if (value := record.get(entry.path)) is None else str(value) for record in roles.records]


def _determines(first: Column, second: Column) -> bool:
    """Whether records that agree in the first column always agree in the second."""
    return len(set(zip(first, second, strict=True))) == len(set(first))


def _are_alike(first: Column, second: Column) -> bool:
    return _determines(first, second) and _determines(second, first)


def _is_unique(column: Column, roles: Roles) -> bool:
    """Whether it is new in every message, as a message's id is, but for a few that were sent twice."""
    # A message's records share its key and its id, and must not make those look repeated.
    values = [value for value, _ in groupby(column)] if EACH in roles.records_from else column
    given = [value for value in values if value]
    if len(given) < 3 or len(set(given)) < 0.995 * len(given):
        return False
    texts = [value if isinstance(value, bytes) else str(value).encode(errors="replace") for value in given]
    return len(given) >= _ENOUGH_KEYS or all(_GIBBERISH.fullmatch(text[:100]) for text in texts)


def _keys_name_streams(roles: Roles, devices: list[Entry]) -> bool:
    if not any(roles.keys) or "@key" in roles.sensor_from:
        return False
    if _is_unique(roles.keys, roles):
        roles.notes.append(
            "No key comes twice, so the keys seem only to spread the load. If they name more devices than the sample "
            "has messages, give --stream-from @key."
        )
        return False
    if roles.tag and _keys_are_tags(roles.keys, _column(roles, roles.tag)):
        roles.notes.append("Each key is one tag, and not a machine, so the keys name no stream.")
        return False
    # A key that one device does not keep to is a shard, or the like.
    return not (devices and devices[0].n_distinct > 1 and _is_scattered(_column(roles, devices[0]), roles.keys))


def _keys_are_tags(keys: list[bytes | None], tags: Column) -> bool:
    """Whether each key has only one tag, and either spells it out or has been seen often enough to tell."""
    is_spelt = all(str(tag).encode(errors="replace") in (key or b"") for tag, key in zip(tags, keys, strict=True))
    is_repeated = len(set(tags)) > 1 and len(keys) >= 2 * len(set(keys))
    return (is_spelt or is_repeated) and _determines(keys, tags)


def _is_scattered(devices: Column, keys: Column) -> bool:
    return not _determines(devices, keys) and not _determines(keys, devices)


def _series(roles: Roles, by_key: bool, chosen: list[Entry]) -> list[list[int]]:
    """The positions of the records that would feed each sensor of each stream."""
    naming = [each.path for each in roles.entries.values() if each in chosen or dotted(each.path) in roles.sensor_from]
    uses_key = by_key or "@key" in roles.sensor_from
    readings = {each.path for each in roles.readings}
    series: defaultdict[Hashable, list[int]] = defaultdict(list)
    for position, (record, key) in enumerate(zip(roles.records, roles.keys, strict=True)):
        name = (key if uses_key else None, *(str(record.get(path)) for path in naming))
        for sensor in [path for path in record if path in readings][:50] or [()]:
            series[name, sensor].append(position)
    return list({tuple(positions): positions for positions in series.values()}.values())


def label_taking_turns(roles: Roles, naming: Collection[str], is_excused: Callable[[str], bool]) -> str | None:
    """The path of a label whose values take turns within one sensor, in messages that all feed one stream.

    `naming` has the paths that already name streams and sensors, and `is_excused` says which labels to pass over.
    This becomes a lasting warning, so it asks for more than `_mixing`, whose advice the user checks.
    """
    by_path = {dotted(path): entry for path, entry in roles.entries.items()}
    chosen = [roles.entries["stream",]] if ("stream",) in roles.entries else []
    for path in set(naming) - {"@key", "@topic"}:
        if not (entry := by_path.get(path) or by_path.get(f"tags.{path}") or by_path.get(f"fields.{path}")):
            return None  # the flags find their names in a way that these records do not show
        chosen.append(entry)
    roles = replace(roles, sensor_from=[])
    labels = [each for each in roles.labels() if each not in chosen and not is_excused(dotted(each.path))]
    labels = [each for each in labels if each.n_distinct > 1 and each.name not in words.DESCRIPTION]
    series = _series(roles, "@key" in naming, chosen) if labels else []
    steps = [(a, b) for positions in series for a, b in pairwise(positions)]
    times = _column(roles, roles.time) if roles.time else range(len(roles.records))
    is_unnamed = not any(roles.keys) and not any(each.is_device for each in chosen)
    for label in sorted(labels[:_MOST_CANDIDATES], key=lambda each: not each.is_device):
        column = _column(roles, label)
        n_values = sum(len({column[position] for position in positions}) for positions in series)
        changes = [(a, b) for a, b in steps if column[a] != column[b]]
        if _FEWEST_TURNS * n_values > sum(map(len, series)) or len(changes) <= 0.3 * len(steps):
            continue  # a message's id never comes again, and a machine's state changes seldom
        is_known = (is_unnamed and label.is_device) or (roles.is_metric and not label.is_under(["fields"]))
        n_at_once = sum(times[a] == times[b] for a, b in changes)
        is_cycle = len(changes) >= 0.9 * len(steps) and _is_periodic(column, series)
        if is_known or is_cycle or n_at_once >= 0.3 * len(changes):
            return dotted(label.path)
    return None


def _is_periodic(column: Column, series: list[list[int]]) -> bool:
    """Whether each series goes through the column's values in much the same order, again and again."""
    repeats = []
    for positions in series:
        values = [column[position] for position in positions]
        repeats += [earlier == later for earlier, later in zip(values, values[len(set(values)) :], strict=False)]
    return sum(repeats) >= 0.8 * len(repeats)


def _mixing(roles: Roles, series: list[list[int]], label: Entry) -> int:
    """How many more sensors there would be if this label told them apart; 0 if it only describes their readings.

    A machine's state changes too, but seldom. Devices take turns, or report at the very same time.
    """
    column = _column(roles, label)
    steps = [(a, b) for positions in series for a, b in pairwise(positions)]
    changes = [(a, b) for a, b in steps if column[a] != column[b]]
    is_known = label.is_device or (roles.is_metric and not label.is_under(["fields"]))
    if not is_known:
        if label.name in words.DESCRIPTION or not changes or 2 * label.n_distinct > len(label.values):
            return 0
        when = roles.time.path if roles.time else None
        at_once = sum(roles.records[a].get(when) == roles.records[b].get(when) for a, b in changes) if when else 0
        if len(changes) < 0.9 * len(steps) and at_once < 0.3 * len(changes):
            return 0
    return sum(len({column[position] for position in positions}) - 1 for positions in series)
