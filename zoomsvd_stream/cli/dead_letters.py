"""The dead-letters command."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from . import options
from .terminal import counted, say

if TYPE_CHECKING:
    from ..consumers.resending import Letter
    from ..kafka.settings import Connection

_SHOWN_CAUSES = 20


@click.command("dead-letters")
@options.kafka()
@click.option("-t", "--topic", "topics", multiple=True, help="Only messages from this topic; may repeat.")
@click.option("--since", metavar="TIME", type=options.moment, help="Only those rejected from this time on: now-2h.")
@click.option("--cause", metavar="TEXT", default="", help="Only those whose code or cause holds this text.")
@click.option("--resend", is_flag=True, help="Send them to their topic again, each only once. It needs -t.")
@options.timeout
@options.as_json
def dead_letters(
    connection: "Connection",
    topics: tuple[str, ...],
    since: int | None,
    cause: str,
    resend: bool,
    timeout: float,
    as_json: bool,
) -> None:
    """List rejected messages by cause, or send them again.

    \b
    Example:
      zoomsvd dead-letters -b localhost:9092
      zoomsvd dead-letters -b localhost:9092 -t sensors --cause 'in the future' --resend
    """
    if resend and not topics:  # else whoever can write a letter would choose where we write
        raise click.UsageError("With --resend, name the topics to write to with -t")
    from ..consumers.resending import open_letters
    from .render import show_json

    letters = (
        letter
        for letter in open_letters(connection, timeout, since)
        if (not topics or letter.topic in topics) and (cause in letter.code or cause in letter.cause)
    )
    if resend:
        outcome = _resend(connection, letters, timeout)
        show_json(outcome) if as_json else _tell_resent(**outcome)
    else:
        causes = _by_cause(letters)
        show_json(causes) if as_json else _tell_causes(causes, connection.dead_topic)


def _by_cause(letters: Iterable["Letter"]) -> list[dict[str, Any]]:
    """The commonest first, each with its latest letter."""
    from ..times import format_time

    counts: Counter[object] = Counter()
    latest: dict[object, Letter] = {}
    for letter in letters:
        counts[kind := letter.kind] += 1
        latest[kind] = letter
    return [
        {
            "count": count,
            **{name: getattr(latest[kind], name) for name in ("code", "cause", "topic", "partition", "offset")},
            "rejected_at": format_time(latest[kind].record.timestamp()[1] * 10**6),
            "key": _preview(latest[kind].record.key()),
            "value": _preview(latest[kind].record.value()),
        }
        for kind, count in counts.most_common()
    ]


def _preview(data: bytes | None) -> str | None:
    """Text as it is, msgpack as Python would write it, and other bytes with escapes."""
    import msgpack

    if data is None:
        return None
    text = data[:1000].decode(errors="backslashreplace")
    if b"\x80" <= data[:1] < b"\xe0" and len(data) < 2**16:  # how lists and maps start
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            text = repr(msgpack.unpackb(data, strict_map_key=False))
    return text if len(text) <= 200 else f"{text[:200]}..."


def _tell_causes(causes: list[dict[str, Any]], dead_topic: str) -> None:
    total = sum(cause["count"] for cause in causes)
    say(f"{counted(total, 'rejected message')} in {dead_topic}, not counting any that were sent again.")
    for cause in causes[:_SHOWN_CAUSES]:
        say("")
        say("{count:>8,}  {cause}  ({code})".format_map(cause))
        say("          latest: {topic}, partition {partition}, offset {offset}, at {rejected_at}".format_map(cause))
        for part in ("key", "value"):
            if cause[part] is not None:
                say(f"          {part + ':':7} {cause[part]}")
    if rest := causes[_SHOWN_CAUSES:]:
        say(f"And {counted(len(rest), 'rarer cause')}, which --json lists.")


def _resend(connection: "Connection", letters: Iterable["Letter"], timeout: float) -> dict[str, int]:
    from ..consumers.resending import Resender

    cut: set[bytes] = set()

    def whole() -> Iterator["Letter"]:
        for letter in letters:
            if letter.is_cut:
                cut.add(letter.origin)
            else:
                yield letter

    resender = Resender(connection, timeout)
    resender.send(whole())
    return {"resent": resender.n_sent, "cut": len(cut)}


def _tell_resent(resent: int, cut: int) -> None:
    say(f"Sent {counted(resent, 'message')} again.")
    if cut:
        say(f"Left {counted(cut, 'message')} that had been cut to fit the dead-letter topic.")


COMMANDS = [dead_letters]
