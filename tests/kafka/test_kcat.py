"""kcat as a client that shares no code with us."""

import json
import subprocess
from threading import Event

import pytest
from confluent_kafka.admin import NewTopic
from numpy.testing import assert_allclose

from tests.cli.running import singular_values
from tests.kafka.harness import running_worker
from tests.kafka.ingesting import Site
from zoomsvd_stream.kafka.topics import ensure_topics, wait_for_topics

pytestmark = [pytest.mark.kcat, pytest.mark.real_broker]


@pytest.fixture
def kcat(connection):
    def run(*arguments, lines=()):
        command = ["kcat", "-q", "-b", connection.brokers, "-F", "/dev/null", *arguments]
        text = "".join(f"{line}\n" for line in lines)
        return subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True, timeout=100).stdout

    return run


def headers_of(record):
    return dict(zip(record["headers"][::2], record["headers"][1::2], strict=True))


def test_it_publishes_rows_asks_about_them_and_reads_the_dead_letters(kcat, connection, new_topic, tmp_path):
    site = Site(connection, new_topic(), tmp_path / "store")
    rows = [
        '{"time": "2026-03-01T02:00:00Z", "flow": 3, "temp": 20.5, "state": "ok"}',
        '{"time": 1772330401, "values": {"temp": 21, "flow": 4}}',
        '{"time": 1772330402, "values": [5, "hot"]}',
        '{"times": [1772330403000, 1772330404000], "rows": [[6, 19], [2, 25]]}',
    ]
    kcat("-P", "-t", site.topic, "-k", "pump-1", lines=rows)
    totals = site.backfill()
    assert (totals.rows, totals.rejected, totals.skipped_fields) == (4, 1, 1)

    letter = json.loads(kcat("-C", "-t", connection.dead_topic, "-c", "1", "-J"))
    assert (letter["key"], letter["payload"]) == ("pump-1", rows[2])
    assert headers_of(letter)["__connect.errors.exception.message"] == "$.values[1]: need a number, found text"

    ensure_topics(connection, [connection.requests_topic, connection.replies_topic], Event())
    with running_worker(connection, site.path):
        for name, stream in [("first", "pump-1"), ("second", "pmup-1")]:
            request = json.dumps({"op": "pca", "stream": stream, "start": "2026-03-01T02:00:01Z", "k": 2})
            kcat("-P", "-t", connection.requests_topic, "-H", f"kafka_correlationId={name}", lines=[request])
        records = map(json.loads, kcat("-C", "-t", connection.replies_topic, "-c", "2", "-J").splitlines())
    replies = {headers_of(record)["kafka_correlationId"]: json.loads(record["payload"]) for record in records}
    assert replies["first"]["result"]["sensors"] == ["flow", "temp"]
    assert_allclose(replies["first"]["result"]["singular_values_"], singular_values([[4, 21], [6, 19], [2, 25]]))
    assert "did you mean 'pump-1'" in replies["second"]["error"]["message"]


def test_it_reads_a_reply_on_the_partition_that_was_asked_for(kcat, connection, outsider, worker):
    topic = f"{connection.replies_topic}.mine"
    admin = connection.admin()
    admin.create_topics([NewTopic(topic, 3)])[topic].result(30)
    wait_for_topics(connection, [topic], Event(), timeout=30)
    # A command line cannot hold this header's zero bytes, so another client asks.
    outsider.send(b'{"op": "streams"}', replyTopic=topic, replyPartition=(2).to_bytes(4))
    assert json.loads(kcat("-C", "-t", topic, "-p", "2", "-c", "1"))["ok"] is True
