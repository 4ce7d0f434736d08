"""A small cluster's changelog, directory topic and node folder, and what is asked of it.

`python tests/formats/cluster_sample.py HOST:PORT VERSION` makes them on a real broker, with whichever build that Python
has: it uses only the command and the public API. The files of version 1 were made with the release (commit 5b14cad),
through the first revision of this script.
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from zoomsvd_stream import Client, Store
from zoomsvd_stream.protocol.encoding import to_plain

FOLDER = Path(__file__).parent
START = 1_772_323_200  # 2026-03-01
N_PARTITIONS = 2
COMMAND = [sys.executable, "-P", "-m", "zoomsvd_stream"]


def rows(start, stop):
    row = np.arange(float(start), stop)[:, None]
    return np.sin(row / [7, 7, 31]) * [1, 20, 0.1] + np.cos(row * row * [1, 2, 3]) * [0.1, 0.1, 0.01] + [0, 5, -1]


def batch(start, values):
    return msgpack.packb({"times": list(range(START + start, START + start + len(values))), "rows": values.tolist()})


def answers(client):
    pump = client["pump"]
    return to_plain(
        {
            "streams": client.streams(),
            "adopted": client["adopted"].reconstruct(),
            "pruned": pump.pca(START + 50, START + 450, k=2),
            "U": pump.svd(START + 890, START + 910, k=2).U,
            "open": pump.reconstruct(START + 1095, START + 1105),
            "erased": pump.pca(START + 500, START + 1300, k=2),
            "spread": client["spread"].pca(k=2),
            "pieces": client["wide"].pca(k=2, sensors=["s1", "s2", "s699"]),
            "baselines": pump.baselines(),
            "t2": pump.baseline("normal").score(rows(0, 10)).t2,
        }
    )


def read_topic(brokers, topic, partition):
    """The offset, key and value of each committed record."""
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": topic, "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING)])
    found = []
    while (record := consumer.poll(30)).error() is None:
        found.append((record.offset(), record.key(), record.value()))
    consumer.close()
    return found


def make(brokers, scratch):
    prefix = f"sample-{uuid.uuid4().hex[:8]}"
    topic, where = f"{prefix}.sensors", ["-b", brokers, "--prefix", prefix]
    admin, producer = AdminClient({"bootstrap.servers": brokers}), Producer({"bootstrap.servers": brokers})
    admin.create_topics([NewTopic(topic, N_PARTITIONS)])[topic].result(30)
    client = Client(brokers, prefix=prefix, timeout=60)

    def send(stream, start, values, partition=0, n_erased=0):
        producer.produce(topic, batch(start, values), stream, partition)
        producer.flush(30)
        for _ in range(300):
            if {info.name: info.n_rows for info in client.streams()}.get(stream) == start + len(values) - n_erased:
                return
            time.sleep(0.2)
        raise TimeoutError(stream)

    def run(*words):
        subprocess.run([*COMMAND, *map(str, words), *where], check=True)

    @contextmanager
    def serving():
        options = ["-t", topic, "--store", scratch / "node", "--block-size", "100"]
        with subprocess.Popen([*COMMAND, "serve", "--cluster", *where, *options]) as node:
            try:
                yield
            finally:
                node.terminate()

    with Store(scratch / "single") as store:
        store.stream("adopted", block_size=8, energy=1).append(rows(0, 11))
    run("cluster", "adopt", "--store", scratch / "single", "-t", topic)
    with serving():
        send("pump", 0, rows(0, 1050))
        send("spread", 0, rows(0, 130))
        send("spread", 130, rows(130, 250), partition=1)
        send("wide", 0, np.arange(99)[:, None] * np.arange(700) % 5, partition=1)  # open rows: a value of two pieces
        send("dropped", 0, rows(0, 5))
        client["pump"].fit_baseline("normal", START + 500, START + 1000)
        client["pump"].watch("normal")
    # The folder is taken before the last changes, so a node that starts on it has some of the changelog to catch up on.
    files = [scratch / "node" / "cluster-node", *(scratch / "node").glob("*/data.mdb")]
    sample = {"folder": {str(path.relative_to(scratch / "node")): path.read_bytes() for path in files}}
    changelog = f"{prefix}.cluster.changelog"
    sample["folder_offsets"] = [read_topic(brokers, changelog, number)[-1][0] + 1 for number in range(N_PARTITIONS)]
    with serving():
        send("pump", 1050, rows(1050, 1130) + np.array([0, 0, 9]))  # raises an alert
        run("cluster", "prune", "pump", "--before", START + 400)
        run("cluster", "erase", "pump", "--start", START + 550, "--end", START + 720, "--yes")
        run("cluster", "rename-sensor", "wide", "s3", "renamed")
        run("cluster", "configure", "pump", "--tolerance", "s0=0.01")
        send("pump", 1130, rows(1130, 1250), n_erased=170)
        run("cluster", "drop", "dropped", "--yes")
        sample["answers"] = json.dumps(answers(client))
    client.close()
    sample["changelog"] = [read_topic(brokers, changelog, number) for number in range(N_PARTITIONS)]
    sample["directory"] = read_topic(brokers, f"{prefix}.cluster.directory", 0)
    return sample


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        made = msgpack.packb(make(sys.argv[1], Path(folder)))
    (FOLDER / f"v{sys.argv[2]}.cluster.msgpack.gz").write_bytes(gzip.compress(made, mtime=0))
