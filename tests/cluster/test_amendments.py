"""Renaming, configuring, erasing and rebuilding a stream that is on several partitions."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.cli.running import in_process
from tests.cluster.nodes import SENSORS, SHORT_SESSION, rows_of
from tests.kafka.harness import wait_until

pytestmark = pytest.mark.real_broker


def test_amendments_reach_every_partition_and_outlive_a_node(new_cluster, capsys):
    cluster = new_cluster(3)
    node, pump = cluster.start("a", *SHORT_SESSION), cluster.client["pump"]

    def command(*arguments):
        kafka = "-b", cluster.connection.brokers, "--prefix", cluster.connection.prefix
        outcome = in_process(capsys, ["cluster", *arguments, *kafka])
        assert outcome.status == 0, outcome.err
        return outcome.out

    cluster.send("pump", 250, 0)
    cluster.send("pump", 250, 1, sensors=SENSORS[::-1])
    cluster.wait_for_rows()
    pump.fit_baseline("normal")
    for _ in range(2):
        command("rename-sensor", "pump", "flow", "inflow")
    command("configure", "pump", "--keep", "100y", "--missing", "-1")
    cluster.send("pump", 50, 2)  # it spreads, under the old name
    cluster.wait_for_rows()
    wait_until(lambda: pump.sensors == ["inflow", *SENSORS[1:]])

    times = rows_of("pump", 0, 550)[0]
    assert " 550 rows" in command("erase", "pump", "--end", "2199", "--dry-run")  # the year, not seconds
    assert "Erased 100 rows" in command("erase", "pump", "--start", times[200], "--end", times[300])
    command("erase", "pump", "--start", times[490], "--end", times[510], "--sensor", "inflow")
    with cluster.flowing({"pump": 1}):
        assert "Every stored row" in command("rebuild", "pump", "-t", cluster.inputs[0], "--tolerance", "0")
    node.lose()
    cluster.start("b")
    wait_until(lambda: cluster.counts() == {"pump": cluster.sent["pump"] - 100})
    rows = rows_of("pump", 0, cluster.sent["pump"])[1]
    rows[490:510, 0] = np.nan
    assert_array_equal(pump.reconstruct(sensors=["inflow", *SENSORS[1:]]).rows, np.delete(rows, slice(200, 300), 0))
    assert pump.baseline("normal").sensors[0] == "inflow"
    assert {"*=0.0", "100y", "-1.0"} <= set(command("configure", "pump").split())
