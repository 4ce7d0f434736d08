"""The dead-letters command."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ...errors import BadRequestError
from .. import options
from ..options import flag, option
from ..output.terminal import counted, say, show_json, warn_skipped

if TYPE_CHECKING:
    from confluent_kafka import Message

    from ...consumers.ingest.dead_letters.letters import Letter
    from ...consumers.ingest.dead_letters.resending import OnSkip, Resender
    from ...kafka.connection import Connection

_SHOWN_CAUSES = 20
_SHOWN_SKIPS = 10


@click.command("dead-letters")
@options.kafka()
@option("-t --topic TOPIC", "Only messages from this topic; may repeat.", "topics", multiple=True)
@option("--since TIME", "Only messages rejected from this time on, such as now-2h.", type=options.moment)
@option("--cause TEXT", "Only messages whose error code or cause contains this text.", default="")
@flag("--resend", "Send the messages to their topic again, each only once. It needs -t.")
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

    A message that cannot be stored is not lost. It is kept in a Kafka topic of its own, as a "dead letter". Once the
    cause is mended, --resend has it tried again.

    \b
    Example:
      zoomsvd dead-letters -b localhost:9092
      zoomsvd dead-letters -b localhost:9092 -t sensors --cause 'in the future' --resend
    """
    if resend and not topics:  # otherwise whoever can write a dead letter could choose the topic that we write to
        raise click.UsageError("With --resend, name the topics to write to with -t")
    from ...consumers.ingest.dead_letters.causes import by_cause
    from ...consumers.ingest.dead_letters.resending import Resender, open_letters

    with _skip_warnings() as on_skip:
        letters = (
            letter
            for letter in open_letters(connection, timeout, on_skip, since)
            if (not topics or letter.topic in topics) and (cause in letter.code or cause in letter.cause)
        )
        if resend:
            _resend(Resender(connection, timeout, on_skip), letters, as_json)
        elif as_json:
            show_json(by_cause(letters))
        else:
            _print_causes(by_cause(letters), connection.dead_topic)


@contextmanager
def _skip_warnings() -> Iterator["OnSkip"]:
    """Warns of the first few skipped records, and counts the rest: another program may have filled the topic."""
    n_skipped = 0

    def on_skip(record: "Message", why: str) -> None:
        nonlocal n_skipped
        n_skipped += 1
        if n_skipped <= _SHOWN_SKIPS:
            warn_skipped(record, why)

    try:
        yield on_skip
    finally:
        if n_skipped > _SHOWN_SKIPS:
            say(f"warning: skipped {counted(n_skipped - _SHOWN_SKIPS, 'more record')}", err=True)


def _print_causes(causes: list[dict[str, Any]], dead_topic: str) -> None:
    from ..output.render import when

    total = sum(cause["count"] for cause in causes)
    say(f"{counted(total, 'rejected message')} in {dead_topic}, not counting any that were sent again.")
    for cause in causes[:_SHOWN_CAUSES]:
        say("", "{count:>8,}  {cause}  ({code})".format_map(cause))
        place = "{topic}, partition {partition}, offset {offset}".format_map(cause)
        say(f"          latest: {place}, at {when(cause['rejected_at'])}")
        for part in ("key", "value"):
            if cause[part] is not None:
                say(f"          {part + ':':7} {cause[part]}")
    if rest := causes[_SHOWN_CAUSES:]:
        say(f"And {counted(len(rest), 'rarer cause')}, which --json lists.")


def _resend(resender: "Resender", letters: Iterable["Letter"], as_json: bool) -> None:
    """Send the dead letters again, except those that hold only the start of their message."""
    n_cut = 0

    def whole() -> Iterator["Letter"]:
        nonlocal n_cut
        for letter in letters:
            if letter.is_cut:
                n_cut += 1
            else:
                yield letter

    resender.send(whole())
    if as_json:
        show_json({"resent": resender.n_sent, "cut": n_cut})
    else:
        say(f"Sent {counted(resender.n_sent, 'message')} again.")
        if n_cut:
            say(f"Left {counted(n_cut, 'message')} that had been cut to fit the dead-letter topic.")
    if resender.n_refused:
        raise BadRequestError(f"Kafka refused {counted(resender.n_refused, 'message')}; the dead letters are kept")
