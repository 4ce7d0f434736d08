"""A node's web server answers for the whole cluster, also about a stream that is on several partitions."""

import re

import numpy as np
import pytest

from tests.analysis.test_trend import assert_matches
from tests.cluster.nodes import SENSORS, rows_of
from tests.kafka.harness import wait_until
from tests.web.serving import Site


@pytest.mark.real_broker
def test_trend_and_status_through_a_nodes_web_server(new_cluster):
    cluster = new_cluster(2)
    node = cluster.start("a", "--web-port", 0)
    for turn in range(6):
        cluster.send("mixer", 333, turn % 2, sensors=np.roll(SENSORS, turn % 2).tolist())
    cluster.send("valve", 150, 0, sensors=["flow", "temp"])
    cluster.send("valve", 150, 1, sensors=["rpm", "flow"])
    cluster.wait_for_rows()

    mixer, (times, rows) = cluster.client["mixer"], rows_of("mixer", 0, 1998)
    trend = mixer.trend(points=40, sensors=SENSORS)
    assert len(trend.times) == 40
    assert_matches(trend, times.view(np.int64), rows)
    assert mixer.trend(times[320], times[350]).times.tolist() == times[320:350].tolist()
    valve = cluster.client["valve"].trend(points=2, sensors=["rpm"])
    assert (valve.n_rows.tolist(), np.isnan(valve.mean).tolist()) == ([150, 150], [[True], [False]])

    site = Site(wait_until(lambda: re.search(r"serving the page at (\S+/)", node.log))[1])
    assert site.post("trend", stream="mixer", points=40, sensors=SENSORS).json["result"]["max"] == trend.max.tolist()
    assert site.post("fit_baseline", stream="mixer", name="normal").status == 200
    assert [each["name"] for each in site.post("all_baselines").json["result"]] == ["normal"]
    assert [each["n_rows"] for each in site.get("api/status").json["result"]["streams"]] == [1998, 300]
    assert [each["n_rows"] for each in site.get("api/status", stream="valve").json["result"]["streams"]] == [300]
