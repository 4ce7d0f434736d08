"""Applying spans to a store, in the orders that racing readers can bring about. No broker is needed."""

import time
from dataclasses import replace

import pytest

from tests.ext.messages import message
from tests.kafka.ingesting import LOSSLESS, numbered
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.apply import DecodedBatch, OffsetSpan, Totals
from zoomsvd_stream.storage import offsets
from zoomsvd_stream.storage.offsets import InputPartition, PartitionProgress

SOURCE = InputPartition("topic", 0, "id")
MAPPING = replace(LOSSLESS, stream="s")


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as store:
        store._database.write(lambda transaction: offsets.save(transaction, PartitionProgress(*SOURCE)))
        yield store


def span(start, end, present=None, source=SOURCE):
    numbers = range(start, end) if present is None else present
    messages = [message(value, offset=value["time"]) for value in numbered(numbers)]
    return OffsetSpan(source, start, end, RecordBatch.of(messages), high=end)


def apply(store, *spans):
    return store._database.write(lambda transaction: DecodedBatch(transaction, spans, MAPPING, time.time_ns()).store())


def test_overlapping_spans_with_compacted_holes_store_each_message_once(store):
    assert apply(store, span(3, 5), span(8, 10, [9])).totals == Totals(3, 3, 0, 0, 0)
    outcome = apply(store, span(0, 14, [1, 3, 4, 5, 9, 11]), span(11, 15, [11, 14]))
    assert outcome.totals == Totals(4, 4, 0, 7, 0)
    assert list(outcome.progress[SOURCE].scanned) == [(0, 15)]
    assert store["s"].reconstruct()[1].ravel().tolist() == [1, 3, 4, 5, 9, 11, 14]


def test_offsets_that_another_reader_got_to_in_time_are_not_lost(store):
    apply(store, span(2, 4))
    outcome = apply(store, OffsetSpan(SOURCE, 0, 6, RecordBatch(), high=9, lost=True))
    assert outcome.losses == [(SOURCE, 0, 2), (SOURCE, 4, 6)]
    assert outcome.progress[SOURCE].lost == outcome.totals.lost == 4


def test_each_life_of_a_topic_has_offsets_of_its_own(store):
    other = SOURCE._replace(topic_id="other")
    rows = [apply(store, span(0, end, source=source)).totals.rows for source, end in [(SOURCE, 3), (other, 2)] * 2]
    assert rows == [3, 2, 0, 0]


def test_messages_read_before_another_reader_met_a_new_leader_change_nothing(store):
    store._database.write(lambda transaction: offsets.save(transaction, PartitionProgress(*SOURCE, epoch=4)))
    assert apply(store, span(0, 3)._replace(epoch=3)).progress[SOURCE] == PartitionProgress(*SOURCE, epoch=4)
    assert "s" not in store
    assert apply(store, span(0, 3)._replace(epoch=4)).totals.rows == 3


@pytest.mark.parametrize("bad", [b"not msgpack", [1, 2]])
def test_decoding_finds_the_rejections_and_writes_nothing(store, bad):
    def decode(transaction):
        before = [(key, bytes(value)) for key, value in transaction.scan(b"")]
        batch = DecodedBatch(transaction, spans, MAPPING, time.time_ns())
        assert [(key, bytes(value)) for key, value in transaction.scan(b"")] == before
        return [rejection.message.offset() for rejection in batch.result.rejections]

    spans = [span(0, 2), OffsetSpan(SOURCE, 2, 3, RecordBatch.of([message(bad, offset=2)]), high=3)]
    assert store._database.write(decode) == [2]
    assert "s" not in store
    assert apply(store, span(0, 2)).totals.rows == 2
