"""Single tags in a cluster of real nodes: on one partition or on several, through an adoption and a lost node."""

import json

import pytest

from tests.cli.running import in_process
from tests.cluster.nodes import SHORT_SESSION
from tests.cluster.test_aligned import TAGS, at, by_tag, plant
from tests.kafka.harness import wait_until
from tests.storage.grid_reference import SECOND, START, by_pandas, stored
from zoomsvd_stream import Store
from zoomsvd_stream.errors import BadRequestError

pytestmark = pytest.mark.real_broker

FLAGS = ["--stream-from", "asset", "--sensor-from", "tag", "--value-field", "value", "--tolerance", "0"]
READINGS = plant(900, share=0.2)


def send(cluster, first, last):
    """The stream `whole` is on the last partition, and each tag of `spread` on its own."""
    producer = cluster.connection.producer()
    for reading in READINGS:
        if first <= (reading[0] - START) // SECOND < last:
            for asset, partition in (("whole", 2), ("spread", by_tag(reading))):
                message = dict(zip(["asset", "ts", "tag", "value"], [asset, *reading], strict=True))
                producer.produce(cluster.inputs[0], json.dumps(message), reading[1], partition)
    assert producer.flush(30) == 0


def wait_for_rows(cluster, last):
    expected = by_pandas([reading for reading in READINGS if reading[0] < START + last * SECOND])[TAGS]
    wait_until(lambda: cluster.counts() == {"whole": len(expected), "spread": len(expected)})
    for name in ("whole", "spread"):
        wait_until(lambda: stored(cluster.client[name])[TAGS].equals(expected))  # noqa: B023


def test_the_rows_are_right_after_an_adoption_and_a_lost_node(new_cluster, tmp_path, capsys):
    cluster, old = new_cluster(3), tmp_path / "old.zsvd"
    kafka = ["-b", cluster.connection.brokers, "--prefix", cluster.connection.prefix]
    reading = [*kafka, "-t", cluster.inputs[0], "--store", old, *FLAGS]
    send(cluster, 0, 250)
    assert in_process(capsys, ["backfill", *reading, "--block-size", 100]).status == 0
    with Store(old) as single:
        for name in ("whole", "spread"):
            single[name].fit_baseline("normal")
            single[name].watch("normal")
    assert "no node has whole rows to watch" in in_process(capsys, ["cluster", "adopt", *reading]).err
    with Store(old) as single:
        single["spread"].watch("normal", on=False)
    assert in_process(capsys, ["cluster", "adopt", *reading]).status == 0

    first = cluster.start("first", *FLAGS, *SHORT_SESSION)
    send(cluster, 250, 560)
    wait_for_rows(cluster, 560)
    first.lose()
    send(cluster, 560, 900)
    cluster.start("second", *FLAGS, *SHORT_SESSION)
    wait_for_rows(cluster, 900)

    assert cluster.client["whole"].baseline("normal").watching
    with pytest.raises(BadRequestError, match="for live alerts"):
        cluster.client["spread"].watch("normal")
    assert cluster.client.pool(["whole", "spread"]).pca(at(100), at(700)).n_rows == 1200
    (info,) = (each for each in cluster.client.streams() if each.name == "spread")
    rebuilt = in_process(
        capsys, ["cluster", "rebuild", "spread", *kafka, "-t", cluster.inputs[0], *FLAGS, "--json", "-y"]
    )
    assert json.loads(rebuilt.out) == {
        "rows": info.n_rows,
        "rows_before": info.n_rows,
        "in_kafka": len(READINGS),
        "lost": 0,
    }
    assert f"spread: {info.n_rows} rows" in in_process(capsys, ["cluster", "drop", "spread", *kafka, "--dry-run"]).out
    erased = in_process(capsys, ["cluster", "erase", "spread", *kafka, "--start", at(300), "--end", at(400), "--yes"])
    assert (erased.status, "100 rows" in erased.out) == (0, True)
    assert cluster.client["spread"].pca(at(100), at(700)).n_rows == 500
