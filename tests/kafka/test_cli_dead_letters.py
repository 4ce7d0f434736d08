import json
from threading import Event

import pytest

from tests.cli.running import in_process
from tests.kafka.ingesting import LOSSLESS, Site
from zoomsvd_stream.consumers.ingest.dead_letters import resending
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import NotReadyError
from zoomsvd_stream.kafka.topics import ensure_topics

STRICT = MessageMapping(LOSSLESS.defaults, time_field="mistyped")


@pytest.fixture
def site(connection, new_topic, tmp_path):
    return Site(connection, new_topic(2), tmp_path / "store")


@pytest.fixture
def dead_letters(capsys, connection):
    def run(*arguments):
        outcome = in_process(
            capsys, ["dead-letters", "-b", connection.brokers, "--prefix", connection.prefix, *arguments]
        )
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out) if "--json" in arguments else outcome.out

    return run


def test_letters_are_listed_by_cause_once_each_and_stay_text(site, dead_letters, tmp_path):
    assert dead_letters("--json") == []
    site.send([[1, "a"], ["b"], [1], b"{\x1b[2J", [1, 2, "c"]], key="\x1b]0;pump\x07")
    for path in (site.path, tmp_path / "second"):  # each sends its own letters
        site.backfill(path)

    found = [(each["count"], each["cause"], each["offset"], each["value"]) for each in dead_letters("--json")]
    assert found[0] == (3, "$[2]: need a number, found text", 4, "[1, 2, 'c']")
    assert [count for count, *_ in found] == [3, 1]
    shown = dead_letters()
    assert ("4 rejected messages" in shown, "\x1b" in shown, "\\x1b]0;pump" in shown) == (True, False, True)
    assert [each["count"] for each in dead_letters("--json", "--cause", "JSON", "--since", "now-1h")] == [1]
    assert dead_letters("--json", "--since", "now+1m") == dead_letters("--json", "-t", "another") == []


@pytest.mark.real_broker
def test_a_message_is_sent_again_once_as_it_was(site, dead_letters, tmp_path):
    site.send([{"x": 1}, {"x": 2}, ["still bad"]], partition=1, timestamp=1_700_000_000_000, headers={"trace": b"t"})
    for path in (site.path, tmp_path / "second"):
        assert site.backfill(path, mapping=STRICT).rejected == 3
    resend = ("--json", "--resend", "-t", site.topic)

    assert [dead_letters(*resend, "--cause", "--time-field")["resent"] for _ in range(2)] == [2, 0]
    assert dead_letters(*resend)["resent"] == 1
    assert (site.backfill().rejected, site.numbers()) == (1, [1, 2])
    assert str(site.streams()["s"].last_time) == "2023-11-14T22:13:20.000000000"
    (left,) = dead_letters("--json")
    assert (left["count"], left["partition"], left["offset"] > 2) == (1, 1, True)
    names = [name for name, _ in site.dead_letters()[-1].headers()]
    assert (names[0], len(names)) == ("trace", len(set(names)))


@pytest.mark.real_broker
def test_an_interrupted_or_overtaken_resend_doubles_nothing(site, dead_letters, monkeypatch):
    monkeypatch.setattr(resending, "_LETTERS_A_TRANSACTION", 2)
    site.send([{"time": number, "x": number} for number in range(5)])
    site.backfill(mapping=STRICT)
    slow = resending.Resender(site.connection, 30, pytest.fail)
    letters, produce = list(resending.open_letters(site.connection, 30, pytest.fail)), slow._produce

    def interrupted(letter):
        produce(letter)
        if letter is letters[2]:
            slow._producer.flush()
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(slow, "_produce", interrupted)
        with pytest.raises(KeyboardInterrupt):
            slow.send(letters)
    assert dead_letters("--resend", "-t", site.topic) == "Sent 3 messages again.\n"
    with pytest.raises(NotReadyError, match="safe to repeat"):
        slow.send(letters[2:])
    site.backfill()
    assert site.numbers() == [0, 1, 2, 3, 4]


@pytest.mark.real_broker
def test_a_letter_that_was_cut_is_not_sent_again(site, dead_letters):
    ensure_topics(site.connection, [site.connection.dead_topic], Event(), config={"max.message.bytes": "2000"})
    site.send([{"x": 1, "note": "n" * 5000}])
    site.backfill(mapping=STRICT)
    assert dead_letters("--json", "--resend", "-t", site.topic) == {"resent": 0, "cut": 1}


def forge(site, **changes):
    """A record on the dead-letter topic with a letter's headers, some of them changed."""
    values = {"topic": site.topic, "partition": 0, "offset": 99, "exception.message": "forged", "timestamp": 5}
    headers = {
        ("zoomsvd_" if name in ("code", "timestamp") else "__connect.errors.") + name: str(value)
        for name, value in (values | {"code": "bad_row"} | changes).items()
    }
    Site(site.connection, site.connection.dead_topic, None).send([{"time": 99, "x": 99}], headers=headers)


def run(capsys, site, *arguments):
    where = ["-b", site.connection.brokers, "--prefix", site.connection.prefix]
    return in_process(capsys, ["dead-letters", *where, "--json", *arguments])


@pytest.mark.real_broker
def test_strays_and_malformed_headers_are_skipped_and_reported(site, capsys):
    site.send([{"time": 1, "x": 1}])
    site.backfill(mapping=STRICT)
    malformed = [
        *({"timestamp": value} for value in (2**63, "soon")),
        *({"partition": value} for value in (2**31, -2)),
        *({"offset": "9" * 5000}, {"topic": "no/topic"}),
    ]
    for changes in malformed:
        forge(site, **changes)
    Site(site.connection, site.connection.dead_topic, None).send([None])
    ensure_topics(site.connection, [site.connection.resent_topic], Event())
    Site(site.connection, site.connection.resent_topic, None).send([b"hello"], key=None)

    listed, resent = run(capsys, site), run(capsys, site, "--resend", "-t", site.topic)
    assert [each["count"] for each in json.loads(listed.out)] == [1]
    assert json.loads(resent.out) == {"resent": 1, "cut": 0}
    for status, _, err in (listed, resent):
        assert (status, err.count("warning: skipped "), err.count("\n")) == (0, 8, 8)
        assert f"{site.connection.resent_topic} partition 0, offset 0: it is not a note" in err
        assert (err.count("zoomsvd_timestamp"), err.count("errors.partition")) == (2, 2)
    site.backfill()
    assert site.numbers() == [1]

    Site(site.connection, site.connection.dead_topic, None).send([b"stray"] * 100)
    assert run(capsys, site).err.splitlines()[10:] == ["warning: skipped 98 more records"]


@pytest.mark.real_broker
@pytest.mark.parametrize("changes", [{"partition": 7}, {"timestamp": 2**62}])
def test_a_message_that_kafka_refuses_holds_up_no_other(site, capsys, changes):
    for number in (1, 2):
        site.send([{"time": number, "x": number}])
        site.backfill(mapping=STRICT)
        forge(site, **changes)
    for n_resent in (2, 0):
        status, out, err = run(capsys, site, "--resend", "-t", site.topic)
        assert "error: Kafka refused 1 message" in err
        assert (status, json.loads(out)["resent"], err.count("warning: skipped ")) == (1, n_resent, 1)
    site.backfill()
    assert site.numbers() == [1, 2]


@pytest.mark.real_broker
def test_a_resend_that_runs_just_after_anothers_refusal_doubles_nothing(site, capsys, monkeypatch):
    site.send([{"time": 1, "x": 1}])
    site.backfill(mapping=STRICT)
    forge(site, timestamp=2**62)
    first = resending.Resender(site.connection, 30, lambda record, why: None)
    connect = first._connect

    def overtaken():
        run(capsys, site, "--resend", "-t", site.topic, "--cause", "--time-field")
        connect()

    monkeypatch.setattr(first, "_connect", overtaken)
    first.send(resending.open_letters(site.connection, 30, pytest.fail))
    site.backfill()
    assert (first.n_sent, first.n_refused, site.numbers()) == (0, 1, [1])
