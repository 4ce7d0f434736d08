"""Gives the entries of a topic's records their roles: reading, sensor's name, quality, time, or none."""

from collections.abc import Sequence
from itertools import pairwise

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    Path,
    dotted,
    entries_of,
    is_moment,
    is_numeric,
    leaves,
    with_pairs_named,
)
from .entry_roles import Roles
from .locating import MOST_RECORDS, find_container, find_records, has_list, is_measured, maps_at, unwrapped
from .qualities import quality_among
from .timing import NO_TIME, find_time

_MOST_IGNORED = 20
_MISSED = "The numbers in {} change, but are not read. If they are your readings, say so with --values-from."


def place(messages: Sequence[object], keys: Sequence[bytes | None], *, is_sample: bool) -> Roles | None:
    """None if there are no messages. Without `is_sample`, nothing is concluded from how the values vary."""
    pairs = [(inner, key) for message, key in zip(messages, keys, strict=False) for inner in unwrapped(message)]
    maps = [(with_pairs_named(message), key) for message, key in pairs[:MOST_RECORDS] if isinstance(message, dict)]
    if not pairs:
        return None
    if 2 * len(maps) < len(pairs[:MOST_RECORDS]):
        return _of_bare_values(pairs[:MOST_RECORDS], is_sample)

    container = find_container(entries_of(leaf for message, _ in maps for leaf in leaves(message)))
    roles = find_records(maps, container)
    roles.is_sample = is_sample
    # `inside` leads from a record to its readings. `own` are its entries, without those that it gets from around it.
    inside = container[len(roles.records_from) :]
    own = {path for message, _ in maps for record in maps_at(message, roles.records_from) for path, _ in leaves(record)}
    roles.is_metric = inside == ("fields",) and any(path[0] in ("name", "tags") for path in own)
    beside = [entry for entry in roles.entries.values() if entry.path in own and entry.is_under(inside)]

    find_time(roles, inside, own, is_sample)
    roles.readings = [each for each in beside if is_measured(each, len(inside)) and each is not roles.time]
    if _is_batch(roles):
        roles.form, roles.readings = "rows of numbers", []
    elif roles.is_metric or not _find_single_reading(roles, inside, own, is_sample):
        _find_row(roles, inside, beside)
    if is_sample and (missed := _missed(roles)):
        roles.notes.append(_MISSED.format(", ".join(missed[:5])))
    if roles.records_from:
        roles.form = f"{roles.form}, in {'a list' if EACH in roles.records_from else 'an envelope'}"
    return roles


def _missed(roles: Roles) -> list[str]:
    """Numbers that change and look measured, but lie outside what the flags read."""
    unread = set(roles.unread())
    entries = (each for each in roles.entries.values() if dotted(each.path) in unread)
    return [dotted(each.path) for each in entries if is_measured(each) and each.n_distinct > 2]


def _of_bare_values(pairs: list[tuple[object, bytes | None]], is_sample: bool) -> Roles:
    keys = [key for _, key in pairs]
    roles = Roles([{} for _ in pairs], keys, {}, "rows of numbers", notes=[NO_TIME])
    if 2 * sum(is_numeric(message) for message, _ in pairs) > len(pairs):
        roles.form, roles.value, roles.sensor_from = "a bare number", (), ["@key" if any(keys) else "@topic"]
    elif is_sample and all(isinstance(row, list) and len(row) > 1 and is_moment(row[0]) for row, _ in pairs):
        roles.form, roles.notes = "lists of a time and its values", []
        roles.values_from, roles.time_field, roles.not_sensors = (), "0", ["s0"]
    return roles


def _is_batch(roles: Roles) -> bool:
    return has_list(roles.entries, "values") or any(path[0] == "rows" for path in roles.entries)


def _find_single_reading(roles: Roles, inside: Path, own: set[Path], is_sample: bool) -> bool:
    """Whether each record is one reading, with its sensor's name in an entry or in the key."""
    # The quality may also lie beside the value's own map, as in {"quality": "GOOD", "value": {"double": 20.1}}.
    near = [each for each in roles.entries.values() if each.is_under(inside)]
    beside = [each for each in roles.entries.values() if inside and each.path[:-1] == inside[:-1]]
    quality = quality_among(near + [each for each in beside if each.name in words.QUALITY], is_single=True)
    readings = [each for each in roles.readings if each is not quality]
    named = [each for each in readings if each.name in words.VALUE]
    if len({each.path[:-1] for each in named}) > 1 or not readings:
        return False  # a map for each sensor
    tag = _tag(roles, own, is_sample)
    is_sure = tag is not None and (tag.name in words.TAG or tag.full_name in words.TAG)
    is_in_own_map = bool(named) and not all(part in words.VALUE for part in named[0].path[len(inside) :])
    if is_in_own_map and not (is_sure or (is_sample and tag is not None and tag.n_distinct > 1 and not tag.is_device)):
        return False
    # Where the names leave a doubt, a sample must show that the tags take turns. A machine's state changes seldom.
    takes_turns = is_sample and tag is not None and _takes_turns(roles, tag)
    others = [each for each in readings if each not in named and each.name not in words.LESSER_VALUE]
    are_values = not others
    if named and tag is not None and tag.name.lower() == "name":  # true or false beside its value only describes that
        are_values = all(isinstance(each.values[0], bool) for each in others)
    if tag is None:
        is_single = len(readings) == 1 and bool(named) and _keys_name_sensors(roles, is_sample)
    elif len(readings) == 1:
        is_single = are_values or (takes_turns and not tag.is_device)
    elif named:
        is_single = is_sure or are_values or takes_turns
    else:
        is_single = is_sure and takes_turns
    if not is_single:
        return False

    roles.form = "one tag and its value" if tag else "one value, with its tag in the key"
    roles.sensor_from, roles.tag, roles.quality = [dotted(tag.path) if tag else "@key"], tag, quality
    if len(named) == 1 or len(readings) == 1:
        roles.readings = named or readings
        roles.value = roles.readings[0].path
        if is_in_own_map:
            find_time(roles, roles.value[:-1], set(roles.entries), is_sample)
    else:
        roles.form, roles.readings = "one tag and its values", readings
        _find_values(roles, inside, [each for each in roles.entries.values() if each.is_under(inside)])
    return True


def _takes_turns(roles: Roles, label: Entry) -> bool:
    """Whether a label changes often from one record to the next, or each of its values has keys of its own."""
    values = [str(record.get(label.path)) for record in roles.records]
    n_changes = sum(earlier != later for earlier, later in pairwise(values))
    follows_keys = len(set(zip(roles.keys, values, strict=True))) == len(set(roles.keys))
    return label.n_distinct > 1 and (n_changes > 0.3 * len(values) or (follows_keys and label.name in words.TAG))


def _tag(roles: Roles, own: set[Path], is_sample: bool) -> Entry | None:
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

    common = [each for each in roles.labels() if 2 * len(each.values) > len(roles.records)]
    return min(filter(fits, common), key=rank, default=None)


def _keys_name_sensors(roles: Roles, is_sample: bool) -> bool:
    """A value with no name is its key's sensor, unless the key is a plain name and may be all that there is."""
    keys = {key for key in roles.keys if key}
    is_path = any(separator in key for key in keys for separator in (b".", b"/", b":", b"\\"))
    return is_path or (is_sample and 1 < len(keys) < len(roles.keys))


def _find_row(roles: Roles, inside: Path, beside: list[Entry]) -> None:
    if _find_sensor_maps(roles, inside, beside):
        return
    roles.quality = quality_among([each for each in beside if len(each.path) == len(inside) + 1], is_single=False)
    roles.readings = [each for each in roles.readings if each is not roles.quality]
    _find_values(roles, inside, beside)
    if roles.is_metric:
        roles.form = "a metric with tags and fields"
    elif roles.values_from is not None:
        is_flat = not inside and all(len(each.path) == 1 for each in roles.readings)
        roles.form = "a row with numbers in quotes" if is_flat else "a row with nested readings"
    elif roles.time_field:
        roles.form = "a row with its time under another name"


def _find_sensor_maps(roles: Roles, inside: Path, beside: list[Entry]) -> bool:
    """Whether each sensor has a map of its own, with its value and perhaps its quality and time."""
    depth = len(inside) + 1
    inner = entries_of((each.path[depth:], value) for each in beside if each.path[depth:] for value in each.values)
    quality = quality_among(list(inner.values()), is_single=True)
    values = {each.path[depth:] for each in roles.readings} - {quality.path if quality else None}
    if len(values) != 1 or len(value := values.pop()) != 1 or value[0] not in words.VALUE:
        return False
    roles.form, roles.values_from, roles.value, roles.quality = "a map for each sensor", inside, value, quality
    if roles.time is None and (times := [each for each in inner.values() if each.is_time]):
        roles.time_field = dotted(min(times, key=lambda each: each.name in words.HANDLING).path)
        roles.notes = [note for note in roles.notes if note != NO_TIME]
    return True


def _find_values(roles: Roles, inside: Path, beside: list[Entry]) -> None:
    """Sets `values_from` if the decoder would not find all the readings by itself, and lists what it should ignore."""
    is_known = not inside or roles.is_metric or inside == ("values",)
    readable = [each for each in roles.readings if EACH not in each.path]
    if readable and (not is_known or any(each.is_quoted or len(each.path) > len(inside) + 1 for each in readable)):
        roles.values_from = inside
    has_a_part = [*roles.readings, roles.time, roles.quality]
    for entry in beside:
        name = entry.path[len(inside) :]
        is_stored = roles.values_from is not None or (len(name) == 1 and not entry.is_quoted)
        is_skipped = EACH in name or (len(name) == 1 and entry.name in words.USUAL_TIMES)
        is_spare = entry not in has_a_part and dotted(entry.path) not in roles.sensor_from
        if entry.is_numeric and is_stored and is_spare and not is_skipped and len(roles.not_sensors) < _MOST_IGNORED:
            roles.not_sensors.append(dotted(name))
