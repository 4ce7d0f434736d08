"""Where a topic's messages keep their readings, the names and quality of those, and their time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise, takewhile
from typing import Any

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    Path,
    Record,
    dotted,
    entries_of,
    is_list_of_maps,
    is_moment,
    is_numeric,
    leaves,
    with_pairs_named,
)

_MOST_RECORDS = 20_000
_MOST_IGNORED = 20
_OF_THE_FORMS = ("stream", "sensors", "times", "rows", "values")
_CLASSIC_GOOD = range(192, 220)  # OPC's quality byte, with the top two bits set
_NO_ZONE = "The times in {} have no zone, and are taken as UTC. If they are local, add --timezone, as in Europe/Berlin."
_STATUS_DIGITS = 10  # of OPC UA's uncertain and bad codes, which have one of the top bits set
_MISSED = "The numbers in {} change, but are not read. If they are your readings, say so with --values-from."
_WHOLE_SECONDS = "The times are read in whole seconds: no flag adds the fraction in {}."
_NO_TIME = "The messages have no time of their own, so each reading gets the time of its Kafka record."


@dataclass
class Roles:
    """The records that the messages hold, and the part that each of their entries plays."""

    records: list[Record]
    keys: list[bytes | None]  # of each record's message
    entries: dict[Path, Entry]
    form: str = "a row of sensors"
    is_sample: bool = False  # or else too few messages to tell how values vary
    records_from: Path = ()
    values_from: Path | None = None
    readings: list[Entry] = field(default_factory=list)
    sensor_from: list[str] = field(default_factory=list)
    tag: Entry | None = None  # the first of `sensor_from`, unless that is the key
    value: Path | None = None
    quality: Entry | None = None
    time: Entry | None = None
    time_field: str | None = None
    is_metric: bool = False  # in Telegraf's form, whose name and tags are known to be labels
    not_sensors: list[str] = field(default_factory=list)  # numbers that would be stored, and should not
    notes: list[str] = field(default_factory=list)

    @property
    def flags(self) -> dict[str, Any]:
        flags = {
            "records_from": dotted(self.records_from) if self.records_from else None,
            "values_from": None if self.values_from is None else dotted(self.values_from),
            "sensor_from": tuple(self.sensor_from),
            "value_field": None if self.value is None else dotted(self.value),
            "time_field": self.time_field,
            "quality_field": self.quality and dotted(self.quality.path),
            "good": self.quality and _good_values(self.quality, len(self.records), self.is_sample),
        }
        return {name: value for name, value in flags.items() if value}

    def numeric_ids(self) -> list[str]:
        """The ids of devices that would be stored as if they were sensors."""
        stored = (entry for entry in self.entries.values() if dotted(entry.path) in self.not_sensors)
        return [
            dotted(entry.path) for entry in stored if entry.is_id and not entry.is_quoted and entry.name in words.DEVICE
        ]

    def unread(self) -> tuple[str, ...]:
        """The entries that are no readings, and none of the message form's own."""
        used = {each.path for each in [*self.readings, self.time, self.quality, self.tag] if each}
        known = ("stream", "name", "tags") if self.is_metric else _OF_THE_FORMS
        unused = (path for path in self.entries if path not in used and path[0] not in known)
        return tuple(map(dotted, unused))

    def labels(self) -> list[Entry]:
        """The entries that could name a stream or a sensor, and have no other part yet."""
        return [
            entry
            for entry in self.entries.values()
            if (entry.is_label or (self.is_metric and entry.is_under(["tags"])))
            and EACH not in entry.path
            and entry is not self.quality
            and entry.path != self.value
            and dotted(entry.path) not in self.sensor_from
        ]


def place(messages: Sequence[object], keys: Sequence[bytes | None], *, is_sample: bool) -> Roles | None:
    """None if there are no messages. Without `is_sample`, nothing is concluded from how the values vary."""
    pairs = [(inner, key) for message, key in zip(messages, keys, strict=False) for inner in _unwrapped(message)]
    maps = [(with_pairs_named(message), key) for message, key in pairs[:_MOST_RECORDS] if isinstance(message, dict)]
    if not pairs:
        return None
    if 2 * len(maps) < len(pairs[:_MOST_RECORDS]):
        return _of_bare_values(pairs[:_MOST_RECORDS], is_sample)

    container = _container(entries_of(leaf for message, _ in maps for leaf in leaves(message)))
    found = _records(maps, container)
    found.is_sample = is_sample
    inside = container[len(found.records_from) :]
    own = {path for message, _ in maps for record in _at(message, found.records_from) for path, _ in leaves(record)}
    found.is_metric = inside == ("fields",) and any(path[0] in ("name", "tags") for path in own)
    beside = [entry for entry in found.entries.values() if entry.path in own and entry.is_under(inside)]

    _find_time(found, inside, own, is_sample)
    found.readings = [each for each in beside if _is_measured(each, len(inside)) and each is not found.time]
    if _is_batch(found):
        found.form, found.readings = "rows of numbers", []
    elif found.is_metric or not _find_single_reading(found, inside, own, is_sample):
        _find_row(found, inside, beside)
    if is_sample and (missed := _missed(found)):
        found.notes.append(_MISSED.format(", ".join(missed[:5])))
    if found.records_from:
        found.form = f"{found.form}, in {'a list' if EACH in found.records_from else 'an envelope'}"
    return found


def _missed(found: Roles) -> list[str]:
    """Numbers that change and look measured, but lie outside what the flags read."""
    unread = set(found.unread())
    entries = (each for each in found.entries.values() if dotted(each.path) in unread)
    return [dotted(each.path) for each in entries if _is_measured(each) and each.n_distinct > 2]


def _unwrapped(message: object) -> list[Any]:
    """The messages inside one that the ingester opens without any flag."""
    if isinstance(message, dict):
        if message.keys() == {"schema", "payload"}:
            return [message["payload"]]
        if is_list_of_maps(metrics := message.get("metrics")) and "fields" in metrics[0]:  # type: ignore[index]
            return list(message["metrics"])
    return message if isinstance(message, list) and is_list_of_maps(message) else [message]


def _of_bare_values(pairs: list[tuple[object, bytes | None]], is_sample: bool) -> Roles:
    keys = [key for _, key in pairs]
    found = Roles([{} for _ in pairs], keys, {}, "rows of numbers", notes=[_NO_TIME])
    if 2 * sum(is_numeric(message) for message, _ in pairs) > len(pairs):
        found.form, found.value, found.sensor_from = "a bare number", (), ["@key" if any(keys) else "@topic"]
    elif is_sample and all(isinstance(row, list) and len(row) > 1 and is_moment(row[0]) for row, _ in pairs):
        found.form, found.notes = "lists of a time and its values", []
        found.values_from, found.time_field, found.not_sensors = (), "0", ["s0"]
    return found


def _is_measured(entry: Entry, depth: int = 0) -> bool:
    """Whether it is a reading that is not part of an envelope. The first `depth` maps on its path are not judged."""
    return entry.is_reading and not any(part in words.ENVELOPE for part in entry.path[depth:-1])


def _container(entries: dict[Path, Entry]) -> Path:
    """The path of the innermost map that holds all the readings."""
    if ("fields",) in {path[:-1] for path in entries} and (
        ("name",) in entries or any(p[0] == "tags" for p in entries)
    ):
        return ("fields",)
    if any(path[0] == "rows" and EACH not in path for path in entries) or _has_list(entries, "values"):
        return ()
    readings = [each for each in entries.values() if _is_measured(each) and each.name not in words.QUALITY]
    readings = readings or [each for each in entries.values() if each.is_reading]
    homes = [_home(each, entries) for each in readings]
    # A map that is called a payload is taken at its word, unless most moving numbers are outside it. This repeats
    # inward, for a payload within a payload.
    moving = {home for home, each in zip(homes, readings, strict=True) if each.n_distinct > 1 or len(each.values) < 10}
    depth = 0
    while homes:
        while all(len(home) > depth and home[depth] == homes[0][depth] for home in homes):
            depth += 1
        called = [home for home in homes if any(part in words.PAYLOAD or part == EACH for part in home[depth:])]
        n_outside = sum(home in moving for home in homes) - sum(home in moving for home in called)
        if depth == 0 and (own_form := [home for home in homes if home[:1] == ("values",)]):
            called, n_outside = own_form, 0
        if called and all(EACH in home[depth:] for home in called):
            # No flag reads two lists, so the one with the most kinds of readings is taken.
            lists = [home[: home.index(EACH, depth) + 1] for home in called]
            largest = Counter(lists).most_common(1)[0][0]
            called = [home for home, start in zip(called, lists, strict=True) if start == largest]
        if len(called) in (0, len(homes)) or len(called) < n_outside:
            break
        homes = called
    return homes[0][:depth] if homes else ()


def _has_list(entries: dict[Path, Entry], name: str) -> bool:
    return (name,) in entries and isinstance(entries[name,].values[0], list)


def _home(reading: Entry, entries: dict[Path, Entry]) -> Path:
    """The map that has the reading. For {"temp": {"value": 20.1}} that is the map that has `temp`."""
    home = reading.path[:-1]
    if not home or home[-1] == EACH or not (reading.name in words.VALUE or reading.name in words.LESSER_QUALITY):
        return home
    if home[-1] in words.VALUE and reading.name in words.VALUE and _tag_among(entries, home[:-1]):
        return home[:-1]
    return home if home[-1] in words.PAYLOAD or _tag_among(entries, home) else home[:-1]


def _tag_among(entries: dict[Path, Entry], home: Path) -> bool:
    return any((*home, name) in entries for name in ("tag", "name", "id", "NodeId", "nodeId", "metric", "sensor"))


def _at(value: object, path: Path) -> Iterator[dict[Any, object]]:
    """The maps at a path."""
    if not path:
        if isinstance(value, dict):
            yield value
    elif path[0] == EACH:
        for inner in value if isinstance(value, list) else ():
            yield from _at(inner, path[1:])
    elif isinstance(value, dict):
        yield from _at(value.get(path[0]), path[1:])


def _records(maps: list[tuple[dict[Any, Any], bytes | None]], container: Path) -> Roles:
    """A record is each map of the container's list, or a container that has its own time, or else the message."""
    if EACH in container:
        start = container[: len(container) - container[::-1].index(EACH)]
    else:
        start = container if container not in (("fields",), ("values",)) and _stands_alone(maps, container) else ()

    def flattened() -> Iterator[tuple[Record, bytes | None]]:
        around = tuple(takewhile(lambda part: part != EACH, start))
        for message, key in maps:
            outer = {path: value for path, value in leaves(message) if path[: len(around)] != around}
            for record in _with_surroundings(message, start, outer):
                yield record, key

    pairs = list(islice(flattened(), _MOST_RECORDS))
    records = [record for record, _ in pairs]
    entries = entries_of(leaf for record in records for leaf in record.items())
    return Roles(records, [key for _, key in pairs], entries, records_from=start)


def _with_surroundings(holder: dict[Any, object], path: Path, outer: Record) -> Iterator[Record]:
    """The records at a path. One in a list within a list also gets the entries of the map that holds its list."""
    step = path[: path.index(EACH) + 1] if EACH in path else path
    rest = path[len(step) :]
    for inner in _at(holder, step):
        own = {place: value for place, value in leaves(inner) if not rest or place[0] != rest[0]}
        yield from _with_surroundings(inner, rest, outer | own) if rest else [outer | own]


def _stands_alone(maps: list[tuple[dict[Any, Any], bytes | None]], container: Path) -> bool:
    inner = entries_of(leaf for message, _ in maps[:100] for each in _at(message, container) for leaf in leaves(each))
    return any(len(path) == 1 and entry.is_time for path, entry in inner.items())


def _is_batch(found: Roles) -> bool:
    return _has_list(found.entries, "values") or any(path[0] == "rows" for path in found.entries)


def _find_time(found: Roles, inside: Path, own: set[Path], is_sample: bool) -> None:
    """Prefers the record's own time to its message's, and that of the reading to that of its handling."""

    def is_of_one_sensor(entry: Entry) -> bool:
        within = entry.path[len(inside) : -1] if entry.is_under(inside) and entry.path in own else ()
        return any(all(part not in kind for kind in (words.VALUE, words.ENVELOPE, words.TIME)) for part in within)

    def rank(entry: Entry) -> tuple[object, ...]:
        is_usual = len(entry.path) == 1 and entry.name in words.USUAL_TIMES
        is_fixed = is_sample and entry.n_distinct == 1
        is_rare = 2 * len(entry.values) < len(found.records)
        order = words.USUAL_TIMES.index(entry.name) if is_usual else len(entry.path)
        is_handling = entry.name in words.HANDLING
        return is_rare, entry.path not in own, not is_usual, is_fixed, is_handling, entry.name not in words.TIME, order

    entries = [each for each in found.entries.values() if EACH not in each.path and not is_of_one_sensor(each)]
    times = [each for each in entries if each.is_time]
    if is_sample and len(found.records) >= 10:
        times = [each for each in times if each.n_distinct > 1 or each.name in words.TIME]
        times = times or [each for each in entries if _rises_like_a_clock(each)]
    found.notes = [_NO_TIME] if not times and all(path[0] != "times" for path in found.entries) else []
    if not times:
        return
    found.time = min(times, key=rank)
    is_usual = len(found.time.path) == 1 and found.time.name in words.USUAL_TIMES
    found.time_field = None if is_usual else dotted(found.time.path)
    if fractions := [each for each in entries if each.is_fraction and each.path[:-1] == found.time.path[:-1]]:
        found.notes.append(_WHOLE_SECONDS.format(dotted(fractions[0].path)))
    if found.time.lacks_zone:
        found.notes.append(_NO_ZONE.format(dotted(found.time.path)))


def _rises_like_a_clock(entry: Entry) -> bool:
    """A counter can pass through a clock's range too, so this is only for messages that have no better time."""
    if not (entry.looks_like_time and entry.is_numeric and entry.n_distinct > 1) or entry.name in words.VALUE:
        return False
    numbers = [float(value) for value in entry.values if is_numeric(value)]  # type: ignore[arg-type]
    return 1.4 < float(f"{numbers[0]:e}"[:4]) < 2.2 and max(numbers) < 1.01 * min(numbers)


def _find_single_reading(found: Roles, inside: Path, own: set[Path], is_sample: bool) -> bool:
    """Whether each record is one reading, with its sensor's name in an entry or in the key."""
    # The quality may also lie beside the value's own map, as in {"quality": "GOOD", "value": {"double": 20.1}}.
    near = [each for each in found.entries.values() if each.is_under(inside)]
    beside = [each for each in found.entries.values() if inside and each.path[:-1] == inside[:-1]]
    quality = _quality_among(near + [each for each in beside if each.name in words.QUALITY], is_single=True)
    readings = [each for each in found.readings if each is not quality]
    named = [each for each in readings if each.name in words.VALUE]
    if len({each.path[:-1] for each in named}) > 1 or not readings:
        return False  # a map for each sensor
    tag = _tag(found, own, is_sample)
    is_sure = tag is not None and (tag.name in words.TAG or tag.full_name in words.TAG)
    is_in_own_map = bool(named) and not all(part in words.VALUE for part in named[0].path[len(inside) :])
    if is_in_own_map and not (is_sure or (is_sample and tag is not None and tag.n_distinct > 1 and not tag.is_device)):
        return False
    # Where the names leave a doubt, a sample must show that the tags take turns. A machine's state changes seldom.
    takes_turns = is_sample and tag is not None and _takes_turns(found, tag)
    others = [each for each in readings if each not in named and each.name not in words.LESSER_VALUE]
    are_values = not others
    if named and tag is not None and tag.name.lower() == "name":  # true or false beside its value only describes that
        are_values = all(isinstance(each.values[0], bool) for each in others)
    if tag is None:
        is_single = len(readings) == 1 and bool(named) and _keys_name_sensors(found, is_sample)
    elif len(readings) == 1:
        is_single = are_values or (takes_turns and not tag.is_device)
    elif named:
        is_single = is_sure or are_values or takes_turns
    else:
        is_single = is_sure and takes_turns
    if not is_single:
        return False

    found.form = "one tag and its value" if tag else "one value, with its tag in the key"
    found.sensor_from, found.tag, found.quality = [dotted(tag.path) if tag else "@key"], tag, quality
    if len(named) == 1 or len(readings) == 1:
        found.readings = named or readings
        found.value = found.readings[0].path
        if is_in_own_map:
            _find_time(found, found.value[:-1], set(found.entries), is_sample)
    else:
        found.form, found.readings = "one tag and its values", readings
        _find_values(found, inside, [each for each in found.entries.values() if each.is_under(inside)])
    return True


def _takes_turns(found: Roles, label: Entry) -> bool:
    """Whether a label changes often from one record to the next, or each of its values has keys of its own."""
    values = [str(record.get(label.path)) for record in found.records]
    n_changes = sum(earlier != later for earlier, later in pairwise(values))
    follows_keys = len(set(zip(found.keys, values, strict=True))) == len(set(found.keys))
    return label.n_distinct > 1 and (n_changes > 0.3 * len(values) or (follows_keys and label.name in words.TAG))


def _tag(found: Roles, own: set[Path], is_sample: bool) -> Entry | None:
    """The entry that is most likely to name the sensor."""

    def rank(entry: Entry) -> tuple[object, ...]:
        is_fixed = is_sample and entry.n_distinct == 1
        is_worded = entry.name in words.TAG or entry.name in words.LESSER_TAG
        is_outer = entry.path not in own  # it is the same for all of a message's records
        is_lesser = entry.name not in words.TAG
        return not is_worded, is_fixed, is_outer, entry.is_numeric, is_lesser, entry.is_id, len(entry.path)

    def fits(entry: Entry) -> bool:
        if is_sample and len(entry.values) >= 50 and entry.n_distinct == len(entry.values) and entry.is_id:
            return False  # a message's id
        if entry.name in words.TAG or entry.name in words.LESSER_TAG:
            return len(entry.path) == 1 or entry.full_name not in words.DEVICE
        is_other = any(entry.name in kind for kind in (words.DEVICE, words.DESCRIPTION, words.LESSER_QUALITY))
        return (
            is_sample and not is_other and entry.name not in words.QUALITY and 1 < entry.n_distinct < len(entry.values)
        )

    common = [each for each in found.labels() if 2 * len(each.values) > len(found.records)]
    return min(filter(fits, common), key=rank, default=None)


def _keys_name_sensors(found: Roles, is_sample: bool) -> bool:
    """A value with no name is its key's sensor, unless the key is a plain name and may be all that there is."""
    keys = {key for key in found.keys if key}
    is_path = any(separator in key for key in keys for separator in (b".", b"/", b":", b"\\"))
    return is_path or (is_sample and 1 < len(keys) < len(found.keys))


def _find_row(found: Roles, inside: Path, beside: list[Entry]) -> None:
    if _find_sensor_maps(found, inside, beside):
        return
    found.quality = _quality_among([each for each in beside if len(each.path) == len(inside) + 1], is_single=False)
    found.readings = [each for each in found.readings if each is not found.quality]
    _find_values(found, inside, beside)
    if found.is_metric:
        found.form = "a metric with tags and fields"
    elif found.values_from is not None:
        is_flat = not inside and all(len(each.path) == 1 for each in found.readings)
        found.form = "a row with numbers in quotes" if is_flat else "a row with nested readings"
    elif found.time_field:
        found.form = "a row with its time under another name"


def _find_sensor_maps(found: Roles, inside: Path, beside: list[Entry]) -> bool:
    """Whether each sensor has a map of its own, with its value and perhaps its quality and time."""
    depth = len(inside) + 1
    inner = entries_of((each.path[depth:], value) for each in beside if each.path[depth:] for value in each.values)
    quality = _quality_among(list(inner.values()), is_single=True)
    values = {each.path[depth:] for each in found.readings} - {quality.path if quality else None}
    if len(values) != 1 or len(value := values.pop()) != 1 or value[0] not in words.VALUE:
        return False
    found.form, found.values_from, found.value, found.quality = "a map for each sensor", inside, value, quality
    if found.time is None and (times := [each for each in inner.values() if each.is_time]):
        found.time_field = dotted(min(times, key=lambda each: each.name in words.HANDLING).path)
        found.notes = [note for note in found.notes if note != _NO_TIME]
    return True


def _find_values(found: Roles, inside: Path, beside: list[Entry]) -> None:
    """Sets `values_from` if the decoder would not find all the readings by itself, and lists what it should ignore."""
    is_known = not inside or found.is_metric or inside == ("values",)
    readable = [each for each in found.readings if EACH not in each.path]
    if readable and (not is_known or any(each.is_quoted or len(each.path) > len(inside) + 1 for each in readable)):
        found.values_from = inside
    has_a_part = [*found.readings, found.time, found.quality]
    for entry in beside:
        name = entry.path[len(inside) :]
        is_stored = found.values_from is not None or (len(name) == 1 and not entry.is_quoted)
        is_skipped = EACH in name or (len(name) == 1 and entry.name in words.USUAL_TIMES)
        is_spare = entry not in has_a_part and dotted(entry.path) not in found.sensor_from
        if entry.is_numeric and is_stored and is_spare and not is_skipped and len(found.not_sensors) < _MOST_IGNORED:
            found.not_sensors.append(dotted(name))


def _quality_among(entries: list[Entry], *, is_single: bool) -> Entry | None:
    """In a row, a number called quality may be a sensor, and a status may be the machine's. So more is asked there."""

    def is_verdict(value: object) -> bool:
        if isinstance(value, str) and not is_numeric(value):
            return value in words.GOOD or value in words.BAD
        return type(value) in (int, bool, str) if is_single else value == _CLASSIC_GOOD.start

    for kind in (words.QUALITY, words.LESSER_QUALITY) if is_single else (words.QUALITY,):
        for entry in entries:
            is_coded = is_single or entry.n_distinct <= 8
            is_named = entry.name in kind or entry.full_name in kind
            if is_named and EACH not in entry.path and is_coded and any(map(is_verdict, entry.values)):
                return entry
    return None


def _good_values(quality: Entry, n_records: int, is_sample: bool) -> tuple[str, ...]:
    """Quality has no common scale. Where no value is known to be good, the commonest is taken to be."""
    counts = Counter(str(value).lower() if isinstance(value, bool) else str(value) for value in quality.values)
    known = [text for text in counts if text in words.GOOD or (text.isdecimal() and int(text[:9]) in _CLASSIC_GOOD)]
    commonest = counts.most_common(1)[0][0]
    if known:
        return tuple(sorted(known)[:8])
    if commonest in words.BAD:
        return ("true" if commonest == "false" else "Good",)
    # A status of 0 is good, and one that most records leave out is there only when something is wrong.
    is_status = quality.full_name in words.STATUS and all(type(value) is int for value in quality.values)
    is_failure = commonest.isdecimal() and len(commonest) >= _STATUS_DIGITS
    if is_failure or 2 * len(quality.values) < n_records or (is_status and "0" in counts):
        return ("0",)
    return (commonest if is_sample else "VALUE",)  # one message may well be a bad one
