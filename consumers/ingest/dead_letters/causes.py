"""Dead letters counted by their cause, for the command line and the page."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import msgpack

from ....times import LATEST, format_time
from .letters import Letter


def by_cause(letters: Iterable[Letter]) -> list[dict[str, Any]]:
    """One entry for each cause, the commonest first, with its latest dead letter as an example."""
    counts: Counter[object] = Counter()
    latest: dict[object, Letter] = {}
    for letter in letters:
        counts[kind := letter.kind] += 1
        latest[kind] = letter
    return [
        {
            "count": count,
            **{name: getattr(latest[kind], name) for name in ("code", "cause", "topic", "partition", "offset")},
            "rejected_at": format_time(min(latest[kind].record.timestamp()[1] * 10**6, LATEST)),
            "key": _preview(latest[kind].record.key()),
            "value": _preview(latest[kind].record.value()),
        }
        for kind, count in counts.most_common()
    ]


def _preview(data: bytes | None) -> str | None:
    """The start of a key or value: text as it is, msgpack as Python would write it, and other bytes escaped."""
    if data is None:
        return None
    text = data[:1000].decode(errors="backslashreplace")
    if b"\x80" <= data[:1] < b"\xe0" and len(data) < 2**16:  # how msgpack's lists and maps start
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            text = repr(msgpack.unpackb(data, strict_map_key=False))
    return text if len(text) <= 200 else f"{text[:200]}..."
