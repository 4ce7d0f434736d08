import json
import os
import re
import signal
import subprocess

import pytest
from confluent_kafka import Producer
from numpy.testing import assert_allclose

import zoomsvd_stream as zs
from tests.cli.running import in_process, run, singular_values, started, write_csv
from tests.kafka.harness import wait_until


@pytest.fixture
def kafka(connection):
    return "-b", connection.brokers, "--prefix", connection.prefix


@pytest.fixture
def zoomsvd(capsys, kafka):
    def succeed(*arguments):
        outcome = in_process(capsys, [*arguments, *kafka])
        assert outcome.status == 0, outcome.err
        return outcome.out

    return succeed


def stored(zoomsvd):
    return sum(info["n_rows"] for info in json.loads(zoomsvd("streams", "--json")))


def children_of(serve):
    found = {}
    while len(found) < 2:
        line = serve.stderr.readline()
        assert line, "serve ended"
        found |= {role: int(pid) for role, pid in re.findall(r"started the (\w+) as process (\d+)", line)}
    return found


def test_serve_answers_for_a_published_file_and_stops_cleanly(zoomsvd, kafka, new_topic, tmp_path):
    frame, topic = write_csv(tmp_path / "rows.csv"), new_topic()
    settings = ("--energy", 1, "-X", "sasl.password=hunter2")
    with started("serve", *kafka, "-t", topic, "--store", tmp_path / "store", *settings) as serve:
        pids = ",".join(map(str, children_of(serve).values()))
        zoomsvd("publish", tmp_path / "rows.csv", "-t", topic, "--stream", "pump")
        wait_until(lambda: stored(zoomsvd) == len(frame))

        pca = json.loads(zoomsvd("pca", "pump", "--start", "2026-03-01T00:01Z", "-k", 3, "--json"))
        assert_allclose(pca["singular_values_"], singular_values(frame[60:]))
        assert "SVD of pump: 2,500 rows of 3 sensors" in zoomsvd("svd", "pump")
        command_lines = subprocess.check_output(["ps", "-ww", "-o", "args=", "-p", pids], text=True)
        assert ("ingester" in command_lines, "hunter2" in command_lines) == (True, False)

        serve.terminate()
        log = serve.communicate(timeout=30)[1]
    assert serve.returncode == 0
    assert "hunter2" not in log


# The children share serve's standard error, so `communicate` returns only when they have all gone.
@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [("worker", signal.SIGKILL, 1), ("serve", signal.SIGKILL, -signal.SIGKILL), ("serve", signal.SIGINT, 0)],
)
def test_no_process_of_serve_outlives_another(kafka, new_topic, tmp_path, victim, number, status):
    with started("serve", *kafka, "-t", new_topic(), "--store", tmp_path) as serve:
        os.kill({"serve": serve.pid, **children_of(serve)}[victim], number)
        log = serve.communicate(timeout=25)[1]
    assert serve.returncode == status
    assert "Traceback" not in log
    assert ("the worker was killed by signal 9" in log) == (victim == "worker")


def test_ingest_and_worker_run_apart(zoomsvd, kafka, new_topic, tmp_path):
    write_csv(tmp_path / "rows.csv", 10)
    topic, store = new_topic(), ("--store", tmp_path / "store")
    zoomsvd("publish", tmp_path / "rows.csv", "-t", topic, "--stream", "pump")
    with (
        started("worker", *kafka, *store) as worker,
        started("ingest", *kafka, *store, "-t", topic, "--stream", "renamed") as ingester,
    ):
        wait_until(lambda: stored(zoomsvd) == 10)
        assert "renamed" in zoomsvd("streams")
        ingester.send_signal(signal.SIGINT)
        worker.terminate()
        assert (ingester.wait(30), worker.wait(30)) == (0, 0)


def test_files_without_times_keep_their_order_through_a_backfill(zoomsvd, kafka, new_topic, tmp_path):
    frame, topic = write_csv(tmp_path / "rows.csv", 300, timed=False), new_topic(3)
    for _ in range(2):
        assert "1 microsecond apart" in zoomsvd("publish", tmp_path / "rows.csv", "-t", topic, "--stream", "pump")
    backfill = ("backfill", *kafka, "-t", topic, "--store", tmp_path / "store")

    assert json.loads(run(*backfill, "--json").out)["rows"] == 600
    assert "Stored 0 rows" in run(*backfill).out
    with zs.Store(tmp_path / "store") as store:
        assert_allclose(store["pump"].reconstruct().rows, [*frame.to_numpy()] * 2)


def test_a_child_that_cannot_start_says_why_and_ends_serve(kafka, tmp_path):
    status, _, err = run("serve", *kafka, "-t", "no spaces", "--store", tmp_path)
    assert status == 1
    assert "'no spaces' is not a topic's name" in err
    assert "Traceback" not in err


def test_a_backfill_onto_a_grid_counts_readings(zoomsvd, kafka, new_topic, tmp_path):
    topic = new_topic(1)
    producer = Producer({"bootstrap.servers": kafka[1]})
    for second in range(3):
        producer.produce(topic, json.dumps({"time": 1_600_000_000 + second, "a": 1, "b": 2}))
    assert producer.flush(30) == 0
    backfill = ("backfill", *kafka, "-t", topic, "--interval", "1s", "--store")
    assert "Stored 6 readings from 3 messages" in run(*backfill, tmp_path / "first").out
    totals = json.loads(run(*backfill, tmp_path / "second", "--json").out)
    assert (totals["rows"], totals["readings"]) == (3, 6)
