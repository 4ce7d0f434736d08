"""`zoomsvd inspect` on a broker, and its advice followed."""

import io
import json
import shlex
from contextlib import closing

import fastavro
import numpy as np
import pytest

from tests.cli.running import in_process
from tests.message_formats.registry_server import Registry
from zoomsvd_stream import Store
from zoomsvd_stream.kafka.topic_sample import sample_topic

T = 1_772_330_400


@pytest.fixture
def topic(connection, new_topic):
    """Two machines' tags, each on the partition of its own key, for 100 seconds."""
    topic, producer, rng = new_topic(3), connection.producer(), np.random.default_rng(0)
    for second in range(100):
        for machine in ("kiln", "mill [red]"):
            for number, tag in enumerate(["flow", "temp", "bytes sent"]):
                value = 9 * second if number == 2 else rng.normal()
                reading = {"Point": tag, "Val": value, "At": 1000 * (T + second) + number, "Q": "OK (0)"}
                message = json.dumps({"asset": machine, "seq": second, "data": [reading]})
                producer.produce(topic, message, f"{machine}/{tag}", number)
    assert producer.flush(30) == 0
    return topic


def test_the_file_and_the_printed_flags_store_what_was_shown(connection, topic, tmp_path, capsys):
    kafka, config = ["-b", connection.brokers, "-t", topic], tmp_path / "plant.toml"
    status, out, err = in_process(capsys, ["inspect", *kafka, "--json", "--write", config])
    assert (status, err) == (0, "")
    shown = {
        each["name"]: (each["n_rows"], {s["name"] for s in each["sensors"]}) for each in json.loads(out)["streams"]
    }
    assert shown == dict.fromkeys(["kiln", "mill [red]"], (100, {"flow", "temp", "bytes sent"}))

    status, out, _ = in_process(capsys, ["inspect", *kafka])
    assert (status, "mill [red]" in out, "Skipped entries: seq." in out) == (0, True, True)
    printed = shlex.split(out[out.index("zoomsvd serve") :].replace("\\\n", ""))
    for name, flags in (("typed", printed[printed.index("plant.zsvd") + 1 :]), ("saved", ["--config", config])):
        arguments = ["backfill", *kafka, "--prefix", connection.prefix, "--store", tmp_path / name, *flags]
        assert in_process(capsys, arguments).status == 0
        with Store(tmp_path / name) as store:
            assert {each.name: (each.n_rows, set(each.sensors)) for each in store.streams()} == shown
            assert store["kiln"].reconstruct(T + 1, sensors=["bytes sent"]).rows.tolist() == [[9]] * 99

    status, _, err = in_process(capsys, ["inspect", *kafka, "--write", config])
    assert (status, "exists" in err) == (1, True)


def test_a_sample_has_the_oldest_and_the_latest_of_every_partition(connection, topic):
    sample = sample_topic(connection, topic, 60, 30)
    places = [(message.partition(), message.offset()) for message in sample.messages]
    assert places == [(number, offset) for number in range(3) for offset in [0, 1, *range(182, 200)]]
    assert (sample.n_offsets, sample.is_cut_short) == (600, False)


@pytest.mark.real_broker
def test_it_creates_no_topic_and_no_group(connection, topic, new_topic, capsys):
    kafka = ["inspect", "-b", connection.brokers, "--prefix", connection.prefix, "-t"]
    assert in_process(capsys, [*kafka, topic]).status == 0
    status, _, err = in_process(capsys, [*kafka, f"{topic}x"])
    assert (status, f"did you mean {topic!r}" in err) == (1, True)
    assert "has no messages yet" in in_process(capsys, [*kafka, new_topic()]).err

    admin = connection.admin()
    names = [
        *admin.list_topics(timeout=30).topics,
        *(each.group_id for each in admin.list_consumer_groups().result(30).valid),
    ]
    assert not [name for name in names if name in (f"{topic}x", connection.prefix, connection.dead_topic)]


def test_avro_needs_the_registry_whose_password_is_never_shown(connection, new_topic, tmp_path, capsys):
    topic, producer, config = new_topic(), connection.producer(), tmp_path / "plant.toml"
    fields = [{"name": name, "type": kind} for name, kind in (("tag", "string"), ("value", "double"), ("at", "long"))]
    schema = {"type": "record", "name": "Reading", "fields": fields}
    with closing(Registry()) as registry:
        for second, tag in enumerate(["flow", "temp"] * 3):
            body = io.BytesIO()
            fastavro.schemaless_writer(body, schema, {"tag": tag, "value": 1.5, "at": T + second})
            producer.produce(
                topic, registry.prefix(schema) + body.getvalue(), registry.prefix('"string"') + b"\x08kiln"
            )
        assert producer.flush(30) == 0
        command = ["inspect", "-b", connection.brokers, "-t", topic, "--write", config]
        status, out, _ = in_process(capsys, command)
        assert (status, "--schema-registry URL" in " ".join(out.split()), config.exists()) == (1, True, False)

        registry.require_login("ann:hunter2")
        url = registry.url.replace("//", "//ann:hunter2@")
        status, out, _ = in_process(capsys, [*command, "--schema-registry", url, "--json"])
    assert (status, "hunter2" in out + config.read_text()) == (0, False)
    found = json.loads(out)
    assert found["flags"] == {
        "sensor_from": ["tag"],
        "value_field": "value",
        "time_field": "at",
        "schema_registry": registry.url,
    }
    assert [(each["name"], len(each["sensors"])) for each in found["streams"]] == [("kiln", 2)]
