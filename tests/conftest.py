"""What all tests share: markers, seeded property tests, one broker, and the rule that CI skips nothing."""

import os
import shutil
import uuid
from contextlib import ExitStack
from threading import Event

import pytest
from confluent_kafka.admin import NewTopic
from hypothesis import HealthCheck, settings

from tests.kafka.broker import best_broker, can_start_kafka, has_real_broker
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topics import ensure_topics, wait_for_topics

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

SHARED_JVM = ("-Xmx1g", "-XX:+UseSerialGC", "-XX:-UsePerfData")
SLOW_FOLDERS = ["replicated", "browser", "kafka", "cluster"]  # the one with the longest file first

# Each marker's meaning, whether it can be met here, and the cure.
MARKERS = {
    "real_broker": (
        "needs real Apache Kafka",
        has_real_broker,
        "install Java 17 and Maven, or set ZOOMSVD_TEST_BROKER",
    ),
    "own_broker": ("starts a KafkaBroker of its own", can_start_kafka, "install Java 17 and Maven"),
    "kcat": ("needs kcat", lambda: shutil.which("kcat"), "install kcat"),
    "collectd": (
        "needs collectd",
        lambda: os.path.exists("/usr/sbin/collectd"),
        "install collectd-core, librdkafka1 and libyajl2",
    ),
}


def pytest_configure(config):
    for name, (meaning, _, _) in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Parallel workers share one broker, which they find in their environment."""
    if has_real_broker():
        running = ExitStack()
        config.add_cleanup(running.close)
        os.environ["ZOOMSVD_TEST_BROKER"] = running.enter_context(best_broker(jvm=SHARED_JVM))


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    start_brokers = {item.path for item in items if item.get_closest_marker("own_broker")}

    def rank(item):
        folder = item.path.parent.name
        place = SLOW_FOLDERS.index(folder) if folder in SLOW_FOLDERS else len(SLOW_FOLDERS)
        return item.path not in start_brokers, place

    items.sort(key=rank)


def pytest_report_header():
    if not has_real_broker():
        return "kafka: librdkafka's mock, for want of Java and Maven; the tests that this skips are listed at the end"
    return f"kafka: {os.environ.get('ZOOMSVD_TEST_BROKER') or 'Apache Kafka, started on loopback when needed'}"


def pytest_runtest_setup(item):
    for name, (meaning, is_met, cure) in MARKERS.items():
        if item.get_closest_marker(name) and not is_met():
            pytest.skip(f"{item.nodeid} {meaning}: {cure}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skips. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def brokers():
    """The address of the broker that the whole run shares."""
    with best_broker() as address:
        yield address


@pytest.fixture
def connection(brokers):
    """A connection whose own topics and groups no other test uses."""
    return Connection(brokers, prefix=f"test-{uuid.uuid4().hex[:12]}")


@pytest.fixture
def new_topic(connection):
    """Makes a topic, as in `new_topic(3, cleanup_policy="compact")`. On the mock it has 4 partitions and no config."""

    def make(partitions=1, **config):
        name = f"{connection.prefix}.{uuid.uuid4().hex[:8]}"
        if has_real_broker():
            config = {key.replace("_", "."): str(value) for key, value in config.items()}
            admin = connection.admin()
            admin.create_topics([NewTopic(name, partitions, config=config)])[name].result(30)
            wait_for_topics(connection, [name], Event(), timeout=30)
        else:
            ensure_topics(connection, [name], Event(), timeout=30)
        return name

    return make
