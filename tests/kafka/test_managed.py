"""Kafka as a managed service: it refuses some topic settings, and each user may do only what the docs list."""

import re
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ConfigResource,
    NewPartitions,
    ResourcePatternType,
    ResourceType,
)

from tests.cli.running import run
from tests.kafka.broker import KafkaBroker, kafka_jars
from tests.kafka.harness import wait_until
from tests.kafka.ingesting import numbered
from tests.kafka.test_broker_faults import new_site
from tests.replicated.services import Service
from zoomsvd_stream import Client, Publisher

pytestmark = pytest.mark.own_broker

DEPLOYMENT = Path(__file__).parents[2] / "docs" / "deployment.md"
# Each user has the rows of the docs' table that name one of these.
USERS = {
    "ingester": ["ingester"],
    "worker": ["worker"],
    "client": ["client"],
    "publisher": ["publisher"],
    "mender": ["dead-letters"],
    "node": ["ingester", "worker", "node"],
    "operator": ["operator"],
}
RESOURCES = {
    "topic": ResourceType.TOPIC,
    "group": ResourceType.GROUP,
    "transactional id": ResourceType.TRANSACTIONAL_ID,
}


def documented_acls(user, prefix):
    rows = re.findall(r"^\| (.+) \| (topic|group|transactional id) \| (.+) \| (.+) \|$", DEPLOYMENT.read_text(), re.M)
    for who, kind, names, operations in rows:
        if set(who.replace("`", "").split(", ")) & set(USERS[user]):
            for name in re.findall("`(.+?)`", names.replace("zoomsvd", prefix)):
                pattern = ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL
                for operation in operations.split(", "):
                    allowed = AclOperation[re.sub("(?<=.)([A-Z])", r"_\1", operation).upper()], AclPermissionType.ALLOW
                    yield AclBinding(RESOURCES[kind], name.rstrip("*"), pattern, f"User:{user}", "*", *allowed)


def login(user):
    return {
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "PLAIN",
        "sasl.username": user,
        "sasl.password": "x",
    }


def flags(user):
    return [word for name, value in login(user).items() for word in ("-X", f"{name}={value}")]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    plugins = tmp_path_factory.mktemp("plugins")
    policy = Path(__file__).with_name("NoSegmentSettings.java")
    subprocess.run(["javac", "-proc:none", "-cp", kafka_jars(), "-d", plugins, policy], check=True)
    passwords = " ".join(f'user_{user}="x"' for user in USERS)
    properties = {
        "create.topic.policy.class.name": policy.stem,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",  # the test itself, on the plain listener
        "auto.create.topics.enable": "false",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
            f"org.apache.kafka.common.security.plain.PlainLoginModule required {passwords};"
        ),
    }
    with KafkaBroker(properties, listeners=["SASL_PLAINTEXT"], plugins=plugins) as broker:
        yield broker


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    site = new_site(broker, tmp_path_factory.mktemp("site"), "sensors")
    admin = site.connection.admin()
    acls = {acl for user in USERS for prefix in ("one", "many") for acl in documented_acls(user, prefix)}
    assert len(acls) > 50
    for answer in admin.create_acls(list(acls)).values():
        answer.result(30)
    site.send([*numbered(range(10)), b"\xc1"])
    return site


def assert_alarm_is_raised(address, prefix):
    rng = np.random.default_rng(0)
    with (
        Client(address, prefix=prefix, config=login("client"), timeout=60) as client,
        Publisher(address, "sensors", config=login("publisher")) as publisher,
    ):
        publisher.publish(prefix, rng.normal(size=(500, 3)), times=np.arange(500))
        publisher.flush()
        wait_until(lambda: {each.name: each.n_rows for each in client.streams()}.get(prefix) == 500, pause=0.2)
        client[prefix].fit_baseline("normal")
        client[prefix].watch("normal")
        publisher.publish(prefix, 50 + rng.normal(size=(100, 3)), times=500 + np.arange(100))
    command = "alerts", "--no-follow", "-b", address, "--prefix", prefix, *flags("client")
    wait_until(lambda: "normal" in run(*command).out, pause=0.5)


def test_one_machine_works_with_the_documented_permissions(broker, site, tmp_path):
    address = broker.addresses["SASL_PLAINTEXT"]
    kafka, store = ("-b", address, "--prefix", "one"), ("--store", tmp_path / "store")
    assert run("backfill", *kafka, *store, "-t", "sensors", *flags("ingester")).status == 0
    broker.restart()  # under a new leader epoch, the ingester looks through the log with a reader of its own
    ingester = Service(address, "sensors", "one", tmp_path / "store", *flags("ingester"), command="ingest")
    worker = Service(address, None, "one", tmp_path / "store", *flags("worker"), command="worker")
    with closing(ingester.start()), closing(worker.start()):
        assert_alarm_is_raised(address, "one")
        status, out, err = run("dead-letters", *kafka, "--resend", "-t", "sensors", *flags("mender"))
        assert (status, "1" in out) == (0, True), err
        wait_until(lambda: (ingester.health(), worker.health()) == ("ok", "ok"), pause=0.2)
    log = ingester.log + worker.log
    assert "uthoriz" not in log, log
    assert "created the topic one.replies without segment.ms, which Kafka refuses: while little is written" in log


def test_a_cluster_works_with_the_documented_permissions_and_without_the_refused_settings(broker, site, tmp_path):
    address = broker.addresses["SASL_PLAINTEXT"]
    admin = site.connection.admin()
    admin.create_partitions([NewPartitions("sensors", 2)])["sensors"].result(30)
    with closing(Service(address, "sensors", "many", tmp_path / "node", "--cluster", *flags("node")).start()) as node:
        assert_alarm_is_raised(address, "many")
        for command in (["status"], ["drop", "many", "--yes"]):
            status, _, err = run("cluster", *command, "-b", address, "--prefix", "many", *flags("operator"))
            assert status == 0, err
    assert "uthoriz" not in node.log, node.log
    for setting in ("segment.ms", "segment.bytes"):
        assert f"created the topic many.cluster.changelog without {setting}" in node.log
    (answer,) = admin.describe_configs([ConfigResource("topic", "many.cluster.changelog")]).values()
    settings = {name: entry.value for name, entry in answer.result(30).items()}
    assert (settings["cleanup.policy"], settings["delete.retention.ms"]) == ("compact", "3600000")
