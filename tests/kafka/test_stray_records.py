"""Records that are neither requests nor replies are skipped and reported, by a worker and by a Client."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tests.kafka.harness import STRAYS, send_strays, wait_until
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.kafka.envelope import headers_of
from zoomsvd_stream.protocol.messages import unpack_reply


@pytest.mark.parametrize(
    "result",
    [msgpack.Timestamp(2**62), *({"dtype": dtype, "shape": [1], "data": bytes(8)} for dtype in ("<,8", "f8,(", 7))],
)
def test_a_reply_that_cannot_be_read_is_an_error_of_ours(result):
    with pytest.raises(ZoomSVDError, match="cannot read the reply"):
        unpack_reply(msgpack.packb({"ok": True, "result": result}), object)


def test_a_worker_replies_to_each_stray_and_goes_on(worker, connection, outsider, client, caplog):
    send_strays(connection, connection.requests_topic)
    assert [outsider.reply()[1]["error"]["code"] for _ in STRAYS] == ["bad_request"] * len(STRAYS)
    assert client["pump"].pca().n_rows == 250
    assert "skipped a record that is no request" in caplog.text
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("has_our_id", [False, True])
def test_a_client_waits_through_strays_for_its_reply(connection, outsider, client, caplog, has_our_id):
    with ThreadPoolExecutor(1) as pool, closing(connection.consumer({"enable.auto.commit": False})) as consumer:
        waiting = pool.submit(client.streams)
        consumer.assign([TopicPartition(connection.requests_topic, 0, OFFSET_BEGINNING)])
        headers = headers_of(wait_until(lambda: [one for one in consumer.consume(1, 0.1) if not one.error()])[0])
        assert 0 < int(headers["zoomsvd_timeout_ms"]) <= 30_000
        ours = {"kafka_correlationId": headers["kafka_correlationId"]}
        send_strays(connection, connection.replies_topic, ours if has_our_id else {})
        producer = connection.producer()
        producer.produce(connection.replies_topic, msgpack.packb({"ok": True, "result": []}), headers=ours)
        assert producer.flush(30) == 0
        assert waiting.result() == []
    assert caplog.text.count("skipped a record that is no reply") == has_our_id
