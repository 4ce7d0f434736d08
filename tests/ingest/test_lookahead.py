"""A batch that was decoded ahead is used only where the commit would have decoded it the same."""

from dataclasses import replace
from threading import Event

import pytest

from tests.ext.messages import message
from tests.helpers import records
from tests.kafka.ingesting import LOSSLESS, numbered, step_until, use_small_batches
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest import decoding
from zoomsvd_stream.consumers.ingest.apply import DecodedBatch, OffsetSpan
from zoomsvd_stream.consumers.ingest.lookahead import Lookahead
from zoomsvd_stream.storage import schema
from zoomsvd_stream.storage.offsets import InputPartition

SOURCE = InputPartition("topic", 0, "id")
NOW, DAY = 1_700_000_000 * 10**9, 86_400 * 10**9


@pytest.fixture
def decodes(monkeypatch):
    """Has an entry for each batch that is decoded."""
    calls, decode = [], decoding.decode
    monkeypatch.setattr(decoding, "decode", lambda *arguments: calls.append(None) or decode(*arguments))
    return calls


def span(start, end, unit=1):
    values = [{"stream": "s", "time": unit * number, "values": {"a": number}} for number in range(start, end)]
    messages = [message(value, offset=offset) for offset, value in enumerate(values, start)]
    return OffsetSpan(SOURCE._replace(topic=messages[0].topic()), start, end, RecordBatch.of(messages), high=end)


def commit(store, spans, lookahead=None, mapping=LOSSLESS):
    def work(transaction):
        return DecodedBatch(transaction, spans, mapping, NOW, lookahead=lookahead).store().totals

    return store._database.write(work)


def prepared(lookahead, spans, now=NOW):
    lookahead.prepare([each.messages for each in spans], now)
    lookahead.advance()
    return lookahead


def contents(store):
    return {key: value for key, value in records(store).items() if key != schema.FORMAT}


@pytest.mark.parametrize("settings", [{}, {"time_unit": "ms"}, {"interval": "2s"}])
def test_a_streams_own_settings_are_guessed_wrongly_only_once(tmp_path, decodes, settings):
    lookahead, n_repeated = Lookahead(LOSSLESS), []
    with Store(tmp_path / "ahead") as ahead, Store(tmp_path / "plain") as plain:
        for store in (ahead, plain):
            store.stream("s", **settings)
        for spans in [span(0, 3), span(3, 5)], [span(5, 9)]:
            commit(plain, spans)
            prepared(lookahead, spans)
            decodes.clear()
            commit(ahead, spans, lookahead)
            n_repeated.append(len(decodes))
        assert contents(ahead) == contents(plain)
    assert n_repeated == [1 if settings else 0, 0]


def test_messages_that_another_writer_has_stored_meanwhile_are_skipped(store):
    spans = [span(0, 6)]
    lookahead = prepared(Lookahead(LOSSLESS), spans)
    commit(store, [span(2, 4)])
    assert commit(store, spans, lookahead)[:4] == (4, 4, 0, 2)
    assert store["s"].reconstruct().rows[:, 0].tolist() == list(range(6))


@pytest.mark.parametrize(("prepared_at", "time", "n_rows"), [(-10, -5, 1), (10, 5, 0)])
def test_the_commits_own_clock_says_what_is_too_far_ahead(store, prepared_at, time, n_rows):
    spans = [span(1, 2, unit=NOW + DAY + time)]
    totals = commit(store, spans, prepared(Lookahead(LOSSLESS), spans, NOW + prepared_at))
    assert (totals.rows, totals.rejected) == (n_rows, 1 - n_rows)


def test_keys_that_need_converting_are_converted(store):
    mapping, keyed = replace(LOSSLESS, key_format="int"), message(numbered([1])[0], key=(7).to_bytes(4), offset=0)
    spans = [span(0, 1)._replace(messages=RecordBatch.of([keyed]))]
    commit(store, spans, prepared(Lookahead(mapping), spans), mapping)
    assert [info.name for info in store.streams()] == ["7"]


def test_a_backlog_is_decoded_ahead_and_each_batch_only_once(site, decodes, monkeypatch):
    use_small_batches(monkeypatch.setattr)
    monkeypatch.setattr("tests.ingest.memory_kafka.RESULT_BYTES", 1)
    site.send(numbered(range(5)))
    prepare, store, is_prepared = Lookahead.prepare, DecodedBatch.store, Event()

    def prepare_and_say_so(lookahead, batch, now):
        prepare(lookahead, batch, now)
        is_prepared.set()

    def store_slowly(batch, live):
        (progress,) = batch.result.progress.values()
        if 0 < progress.reached < 5:
            assert is_prepared.wait(30)
            is_prepared.clear()
        return store(batch, live=live)

    monkeypatch.setattr(Lookahead, "prepare", prepare_and_say_so)
    monkeypatch.setattr(DecodedBatch, "store", store_slowly)
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 5)
    assert site.numbers() == list(range(5))
    assert len(decodes) == 5
