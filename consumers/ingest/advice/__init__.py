"""Works out the flags that would read a topic's messages, from their shapes and their statistics.

`advise` needs only one message, and names a flag only where the message would be misread without it. Warnings and dead
letters use it. `advise_on_sample` is for `zoomsvd inspect`: with many messages it also sees what tells devices apart.

    vocabulary.py   what a field's name suggests
    entries.py      messages as columns of values, and what each column holds
    locating.py     where the records are in a message
    placing.py      the role of each of their entries, as `entry_roles.py` holds it; with `timing.py` and `qualities.py`
    naming.py       what names the stream
    pacing.py       the interval, the hold and the counters, from the decoded readings
"""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .entry_roles import Roles
from .naming import key_format, stream_flags
from .placing import place

_UNKNOWN_TOPIC = "NAME"


class Advice(NamedTuple):
    form: str | None  # what the messages seem to be, in words
    flags: dict[str, Any]  # by the names of MessageMapping's fields; empty if none is needed
    notes: tuple[str, ...] = ()  # what only the user can know
    unread: tuple[str, ...] = ()  # the paths of the entries that these flags leave without a part

    @property
    def text(self) -> str:
        return as_typed(self.flags)


NO_ADVICE = Advice(None, {})


def as_typed(flags: Mapping[str, Any]) -> str:
    """Flags as they are typed in a shell.

    >>> as_typed({"sensor_from": ("tags.disk", "name"), "good": ("OK (0x0)",)})
    "--sensor-from tags.disk --sensor-from name --good 'OK (0x0)'"
    """
    return " ".join(
        f"--{name.replace('_', '-')} {shlex.quote(str(value))}"
        for name, given in flags.items()
        for value in (given if isinstance(given, tuple | list) else [given])
    )


def advise(messages: Sequence[object], keys: Sequence[bytes | None]) -> Advice:
    """The flags without which these messages, parsed from JSON or msgpack, would be misread or rejected.

    >>> advise([{"tag": "temp", "value": 20.1, "ts": 1772330400, "quality": 192}], [b"pump-1"]).text
    '--sensor-from tag --value-field value --quality-field quality --good 192'
    >>> advise([{"time": 1772330400, "temp": 20.1, "state": "ok"}], [b"pump-1"]).flags
    {}
    """
    roles = place(messages, keys, is_sample=False)
    if roles is None:
        return NO_ADVICE
    flags, form = roles.flags, roles.form
    if "@key" in roles.sensor_from:
        flags = {"stream": _UNKNOWN_TOPIC, **flags}
    elif ids := roles.numeric_ids():
        form = form if flags else "a row with a numeric id"
        flags = {"stream_from": (ids[0],), **flags}
    return Advice(form, _with_ignored(flags, roles) if flags else {})


def advise_on_sample(messages: Sequence[object], keys: Sequence[bytes | None], topic: str) -> Advice:
    """The flags that read a topic best. Each partition's messages must be in their order."""
    roles = place(messages, keys, is_sample=True)
    if roles is None:
        return NO_ADVICE
    flags = stream_flags(roles, topic) | roles.flags
    uses_key = "@key" in (*flags.get("stream_from", ()), *roles.sensor_from)
    if (uses_key or not flags.keys() & {"stream", "stream_from"}) and (found := key_format(keys)) != "text":
        flags["key_format"] = found
    return Advice(roles.form, _with_ignored(flags, roles), tuple(roles.notes), roles.unread())


def _with_ignored(flags: dict[str, Any], roles: Roles) -> dict[str, Any]:
    ignored = tuple(name for name in roles.not_sensors if name not in flags.get("stream_from", ()))
    return flags | {"ignore": ignored} if ignored else flags
