"""Neither a message nor an alert can keep a node from what comes after it."""

import json
import sys

import msgpack
import pytest

from tests.cluster.nodes import SENSORS, rows_of
from tests.kafka.harness import wait_until
from tests.kafka.test_costs import CAPPED, WIDE

pytestmark = pytest.mark.real_broker

# A node that takes any name, as stores were once written.
LENIENT = (
    "import runpy; from zoomsvd_stream import limits; limits.MAX_NAME_BYTES = 10**6; "
    "runpy.run_module('zoomsvd_stream', run_name='__main__')"
)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory against RLIMIT_DATA")
def test_a_message_that_needs_too_much_memory_becomes_a_dead_letter(new_cluster):
    cluster = new_cluster(1)
    cluster.send("pump", 10, 0)
    cluster.send_raw(msgpack.packb(dict.fromkeys(WIDE, 1)), "vast", 0)
    cluster.send_raw(msgpack.packb({"sensors": ["tag7"], "rows": [[1]] * 130_000}), "vast", 0)
    cluster.send("pump", 10, 0)
    node = cluster.start("a", "--block-size", 130_000, "--energy", 1, program=("-c", CAPPED, 2000))
    cluster.wait_for_rows()
    assert (cluster.counts(), node.process.poll()) == ({"pump": 20, "vast": 1}, None)
    (letter,) = cluster.records(cluster.connection.dead_topic)
    assert b"more memory" in dict(letter.headers())["__connect.errors.exception.message"]


def test_an_alert_too_large_for_its_topic_is_cut_short(new_cluster):
    cluster, long = new_cluster(1), "x" * 600_000
    cluster.start("a", program=("-c", LENIENT))
    cluster.send(long, 1000, 0)
    cluster.wait_for_rows()
    cluster.client[long].fit_baseline("normal")
    cluster.client[long].watch("normal")
    times, rows = rows_of(long, 1000, 1100)
    rows[:, 1] += 500
    fault = {"times": times.astype("i8").tolist(), "rows": rows.tolist(), "sensors": SENSORS}
    cluster.send_raw(msgpack.packb(fault), long, 0)
    cluster.send("pump", 10, 0)
    (alert,) = wait_until(lambda: cluster.records(cluster.connection.alerts_topic))
    assert json.loads(alert.value())["stream"] == "x" * 60 + "..."
    cluster.wait_for_rows()
