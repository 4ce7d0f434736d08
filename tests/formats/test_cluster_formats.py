"""A cluster's changelog and node folder, of every format version so far, serve as they did and take more rows."""

import gzip
import json
from threading import Event

import msgpack
import pytest

from tests import reference
from tests.cluster.conftest import new_cluster  # noqa: F401
from tests.formats.cluster_sample import FOLDER, N_PARTITIONS, answers, batch, read_topic, rows
from tests.formats.test_formats import assert_holds
from tests.kafka.harness import wait_until
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterTopics
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage.schema import FORMAT_VERSION

pytestmark = pytest.mark.real_broker

FILLER = (b"no such key\0\0\0\0", None)  # a tombstone that changes nothing


def produce_changelog(cluster, sample, starts):
    """Each record from `starts` on gets its old offset, because a node's folder remembers one."""
    producer = cluster.connection.producer({"enable.idempotence": True})
    for partition, (records, start) in enumerate(zip(sample["changelog"], starts, strict=True)):
        kept = {offset: (key, value) for offset, key, value in records if offset >= start}
        for offset in range(max(kept) + 1):
            key, value = kept.get(offset, FILLER)
            producer.produce(cluster.topics.changelog, value, key, partition)
    for _, key, value in sample["directory"]:
        producer.produce(cluster.topics.directory, value, key, 0)
    assert producer.flush(30) == 0


def latest_values(records):
    return {key: value for _, key, value in records}


@pytest.mark.parametrize("has_folder", [False, True], ids=["changelog", "folder"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_node_answers_as_it_did_and_takes_more_rows(new_cluster, tmp_path, version, has_folder):  # noqa: F811
    sample = msgpack.unpackb(gzip.decompress((FOLDER / f"v{version}.cluster.msgpack.gz").read_bytes()))
    assert max(len(value or b"") for _, _, value in sample["changelog"][1]) > 2**19  # a whole piece of a large value
    cluster = new_cluster(N_PARTITIONS)
    changelog_id = ClusterTopics(cluster.topics, cluster.inputs, Event()).changelog_id
    # What the folder holds is left out of the changelog, so the answers cannot come from there.
    produce_changelog(cluster, sample, sample["folder_offsets"] if has_folder else [0] * N_PARTITIONS)
    if has_folder:
        for name, content in sample["folder"].items():
            path = tmp_path / "node" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            # The broker gave the topic a new id, which takes the place of the old one in the file's only line.
            path.write_bytes(content if path.suffix else content.replace(content.strip(), changelog_id.encode()))

    node = cluster.start("node")
    assert_holds(answers(cluster.client), json.loads(sample["answers"]))
    cluster.send_raw(batch(250, rows(250, 400)), "spread", 1)
    wait_until(lambda: cluster.counts()["spread"] == 400)
    reference.assert_within_bound(cluster.client["spread"].pca(k=3).singular_values_, 0, rows(0, 400), center=True)
    node.stop()
    for partition in range(N_PARTITIONS):
        assert verify(node.folder / f"partition-{partition}").problems == []

    # The node has entered its streams and claims in the directory again, in the same form.
    before = latest_values(sample["directory"])
    added = latest_values(
        read_topic(cluster.connection.brokers, cluster.topics.directory, 0)[len(sample["directory"]) :]
    )
    assert added.keys() == {key for key, value in before.items() if value is not None}
    for key, value in added.items():
        is_claim = len(key) == 4
        assert list(msgpack.unpackb(value)) == list(msgpack.unpackb(before[key])) if is_claim else value == before[key]
