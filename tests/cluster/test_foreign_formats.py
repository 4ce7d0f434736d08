"""Avro and Sparkplug in a cluster."""

from contextlib import closing

import pytest

from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site
from tests.message_formats.protos import sparkplug
from tests.message_formats.readings import MS
from tests.message_formats.registry_server import Registry
from tests.message_formats.test_registry_formats import ROW, body
from tests.message_formats.test_sparkplug import PUMP, double, topic_of

pytestmark = pytest.mark.real_broker


def test_a_node_waits_for_the_registry_and_its_successor_knows_the_aliases(new_cluster):
    cluster = new_cluster(1)
    site = Site(cluster.connection, cluster.inputs[0], None)

    def send(kind, second, *metrics):
        site.send([sparkplug(MS + 1000 * second, *metrics)], "edge", headers=[("mqtt.topic", topic_of(kind))])

    def n_rows():
        return {each.name: each.n_rows for each in cluster.client.streams()}

    with closing(Registry()) as registry:
        site.send([registry.prefix(ROW) + body(ROW, {"time": MS, "temp": 1.5, "flow": 2})], "avro")
        send("DBIRTH", 0, double("temp", 1, 20), double("flow", 2, 3))
        registry.answer = 503, {}
        first = cluster.start("a", "--schema-registry", registry.url)
        wait_until(lambda: "answers HTTP 503" in first.log)
        registry.answer = None
        wait_until(lambda: n_rows() == {"avro": 1, PUMP: 1})
        first.stop()
        first.lose()
        site.delete_before(2)
        send("DDATA", 1, double(None, 2, 4))
        cluster.start("b", "--schema-registry", registry.url)
        wait_until(lambda: n_rows() == {"avro": 1, PUMP: 2})
    assert cluster.client[PUMP].reconstruct()[1].tolist() == [[20, 3], [20, 4]]
    assert site.dead_letters() == []
