"""Chooses the flags for a sample: the user's, and those of the advice that add to them and make nothing worse."""

from collections import Counter
from dataclasses import replace
from typing import Any

from confluent_kafka import Message

from ...._ext.kafka.batch import RecordBatch
from ....kafka.topic_sample import TopicSample
from ..advice import Advice, advise_on_sample
from ..formats import Converter
from ..formats.recognising import guess_format
from ..mapping import DEFAULT_MAPPING, FLAGS, PLACING_FLAGS, MessageMapping
from .inspected import Inspection, describe_rejections, describe_streams
from .recommending import recommend_settings
from .trial import Trial

_ADVISED_BYTES = 4 * 2**20  # Python looks at every entry of so much of the sample
_NAMING_FLAGS = ("stream", "stream_from")
_REGISTRY = "--schema-registry URL"


def inspect_sample(sample: TopicSample, mapping: MessageMapping, settings: dict[str, Any]) -> Inspection:
    """`mapping` and `settings` are what the user gave, and are never overridden. The sample must not be empty."""
    messages, topic = sample.messages, sample.messages[0].topic() or ""
    given = mapping.for_topic(topic)
    advice, example = _advise(messages, given, topic)
    trial = Trial(messages, replace(given, **_adoptable(advice.flags, given)))
    if 2 * len(trial.decoded.errors) > len(messages):  # the advice is a guess, and must not make things worse
        trial = min(trial, Trial(messages, given), key=lambda each: len(each.decoded.errors))
    is_as_advised = all(
        getattr(trial.mapping, name) == advice.flags.get(name, getattr(given, name)) for name in PLACING_FLAGS
    )

    recommended, notes = recommend_settings(trial, settings)
    if recommended:
        trial = Trial(messages, replace(trial.mapping, defaults=trial.mapping.defaults.changed(**recommended)))
    notes += [note for note in advice.notes if is_as_advised and not (given.timezone and "--timezone" in note)]
    notes += dict.fromkeys(each.message for each in trial.admission.misreadings)
    if sample.is_cut_short:
        notes.append("The sample is smaller than asked for, as it reached its limit of time or of size.")
    if sample.n_partitions > 1 and not _streams_keep_to_partitions(messages, trial):
        notes.append(
            "A stream's tags may be on several partitions. One machine reads them all. A cluster answers queries, but "
            "raises no alerts for such a stream, unless all its messages have one key."
        )
    causes = [*map(str, trial.decoded.errors.values()), *(each.message for each in trial.admission.misreadings)]
    n_framed = sum(_REGISTRY in cause for cause in causes)
    is_framed = 2 * n_framed > len(messages) or any(name.startswith("\0") for name in trial.streams)
    flags = _set_flags(trial.mapping)
    return Inspection(
        topic=topic,
        n_partitions=sample.n_partitions,
        n_offsets=sample.n_offsets,
        n_messages=len(messages),
        formats=dict(Counter(guess_format(message).name for message in messages).most_common()),
        form=advice.form if is_as_advised else None,
        example=example,
        flags={name: flags[name] for name in (*_NAMING_FLAGS, *PLACING_FLAGS, *flags) if name in flags},
        settings=settings | recommended,
        streams=describe_streams(trial),
        skipped=_skipped(advice, trial) if is_as_advised else list(filter(None, [trial.decoded.skipped_field])),
        rejected=describe_rejections(trial.decoded),
        notes=notes,
        needs=_REGISTRY if is_framed and given.schema_registry is None else None,
    )


def _set_flags(mapping: MessageMapping) -> dict[str, Any]:
    """The flags that differ from their defaults."""
    return {name: getattr(mapping, name) for name in FLAGS if getattr(mapping, name) != getattr(DEFAULT_MAPPING, name)}


def _advise(messages: list[Message], given: MessageMapping, topic: str) -> tuple[Advice, str]:
    """The advice, and one of the messages as text."""
    converter = Converter(given)
    converted_keys = converter.convert(RecordBatch.of(messages)).keys
    contents, keys, example = [], [], ""
    for position in _latest_positions(messages):
        needs_registry = given.schema_registry is None and _REGISTRY in (guess_format(messages[position]).cure or "")
        if not needs_registry and (content := converter.content(messages[position])) is not None:
            contents.append(content)
            keys.append(converted_keys.get(position, messages[position].key()))
    value = next((value for message in reversed(messages) if (value := message.value())), b"")
    if (text := " ".join(value[:1000].decode(errors="replace").split())).isprintable() and "\ufffd" not in text[:-1]:
        example = text
    elif contents:
        example = repr(contents[-1])[:1000]
    return advise_on_sample(contents, keys, topic), example


def _latest_positions(messages: list[Message]) -> list[int]:
    """The positions of each partition's latest messages. They are neighbours, so it shows how devices take turns."""
    room = _ADVISED_BYTES / len({message.partition() for message in messages})
    used: Counter[int | None] = Counter()
    positions = []
    for position, message in reversed(list(enumerate(messages))):
        if used[message.partition()] < room:
            used[message.partition()] += len(message.value() or b"")
            positions.append(position)
    return positions[::-1]


def _adoptable(advised: dict[str, Any], given: MessageMapping) -> dict[str, Any]:
    """The advised flags that add to the user's. If the user places the readings elsewhere, only the keys' are left."""
    is_given = set(_set_flags(given))
    flags = {name: value for name, value in advised.items() if name not in is_given}
    if any(getattr(given, name) != advised.get(name) for name in is_given.intersection(PLACING_FLAGS)):
        flags = {name: value for name, value in flags.items() if name in ("key_format", "stream")}
    if is_given.intersection(_NAMING_FLAGS):
        flags = {name: value for name, value in flags.items() if name not in _NAMING_FLAGS}
    if ignored := [name for name in flags.pop("ignore", ()) if name not in given.stream_from]:
        flags["ignore"] = tuple(ignored)
    return flags


def _streams_keep_to_partitions(messages: list[Message], trial: Trial) -> bool:
    """Whether each stream that has an interval comes from one partition."""
    places = {(stream, messages[position].partition()) for position, stream, *_ in trial.decoded.claims()}
    counts = Counter(stream for stream, _ in places)
    return all(count == 1 or not trial.admission.settings_of(stream).interval for stream, count in counts.items())


def _skipped(advice: Advice, trial: Trial) -> list[str]:
    flags = trial.mapping.as_flags().values()
    used = {path for value in flags for path in (value if isinstance(value, tuple) else [value])}
    used -= set(trial.mapping.ignore)
    stored = {name for sensors in trial.streams.values() for name in sensors}
    return [name for name in advice.unread if name not in used and name not in stored]
