"""Real Apache Kafka on loopback, for tests and benchmarks, from the jars that Maven fetches for pom.xml."""

import hashlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from zoomsvd_stream.kafka.embedded import embedded_broker

POM = Path(__file__).with_name("pom.xml")
BUILD = Path(__file__).parents[2] / "build"
CLASS_PATH_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:build-classpath"
# Verifying Kafka's classes as they load would slow every start.
_UNVERIFIED = ("-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote")
QUICK_JVM = ("-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", *_UNVERIFIED)
START_SECONDS = 120


def can_start_kafka():
    return bool(shutil.which("java") and (_cached_class_path() or shutil.which("mvn")))


def has_real_broker():
    return bool(os.environ.get("ZOOMSVD_TEST_BROKER")) or can_start_kafka()


@contextmanager
def best_broker(**options):
    """The address in ZOOMSVD_TEST_BROKER, else of a new KafkaBroker(**options), else of the mock."""
    if address := os.environ.get("ZOOMSVD_TEST_BROKER"):
        yield address
    elif can_start_kafka():
        with KafkaBroker(**options) as broker:
            yield broker.address
    else:
        with embedded_broker() as address:
            yield address


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def new_cluster_id():
    return f"z{os.urandom(10).hex()}A"


class KafkaBroker:
    """One node with Kafka's default limits, which keeps its data and ports from `stop` to `start`.

    `properties` are added to the server's. `address` is a plain listener; each protocol in `listeners`, such as
    "SASL_SSL", gets another, in `addresses`. For full speed at the cost of a slower start, pass `jvm=["-Xmx1g"]`.
    A property that is None is left out. `plugins` is a folder of Java classes for the server.
    """

    def __init__(self, properties=None, *, listeners=(), jvm=QUICK_JVM, cluster_id=None, plugins=None):
        class_path = os.pathsep.join(map(str, filter(None, [kafka_jars(), plugins])))
        self._java = ["java", *jvm, "-Dlog4j2.level=WARN", "-cp", class_path]
        self._cluster_id = cluster_id or new_cluster_id()
        self._server = self._watchdog = None
        self.folder = Path(tempfile.mkdtemp(prefix="zoomsvd-kafka-"))
        self._config = self.folder / "server.properties"
        self._log = self.folder / "server.log"

        protocols = ["PLAINTEXT", *listeners]
        controller, *addresses = (f"127.0.0.1:{port}" for port in free_ports(len(protocols) + 1))
        self.addresses = dict(zip(protocols, addresses, strict=True))
        self.address = self.addresses["PLAINTEXT"]
        advertised = ",".join(f"{protocol}://{address}" for protocol, address in self.addresses.items())
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "log.dirs": self.folder / "data",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{advertised},CONTROLLER://{controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{p}:{p}" for p in protocols)]),
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "share.coordinator.state.topic.replication.factor": 1,
            "share.coordinator.state.topic.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.dedupe.buffer.size": 8 * 2**20,
            "log.cleaner.backoff.ms": 500,
            # After a kill, the node cannot register again until its old session has run out.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 4000,
            **(properties or {}),
        }
        self._config.write_text("".join(f"{name}={value}\n" for name, value in settings.items() if value is not None))

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *error):
        self.close()

    def start(self):
        """Return once the broker answers."""
        self.launch()
        self.wait_until_up()

    @property
    def is_running(self):
        return self._server is not None

    def launch(self):
        assert self._server is None, "the broker is running"
        if not (self.folder / "data").exists():
            _run([*self._java, "kafka.tools.StorageTool", "format", "-t", self._cluster_id, "-c", self._config])
        with self._log.open("ab") as log:
            self._server = subprocess.Popen(
                [*self._java, "kafka.Kafka", self._config], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        # The pipe closes however this process ends, even by SIGKILL.
        self._watchdog = subprocess.Popen(
            ["sh", "-c", 'read _; kill -9 "$0"; sleep 1; rm -rf "$1"', str(self._server.pid), self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def wait_until_up(self):
        admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0, "reconnect.backoff.max.ms": 200})
        deadline = time.monotonic() + START_SECONDS
        while self._server.poll() is None and time.monotonic() < deadline:
            try:
                if admin.list_topics(timeout=1).brokers:
                    return
            except KafkaException:
                pass
            time.sleep(0.05)
        self.stop(kill=True)
        raise RuntimeError(f"Kafka did not start:\n{self._log.read_text(errors='replace')[-4000:]}")

    def stop(self, *, kill=False):
        """Shut down in good order, or with `kill` as in a crash."""
        if self._server is None:
            return
        if not kill:
            self._server.terminate()
            self._server.wait(START_SECONDS)
        for process in (self._server, self._watchdog):
            process.kill()
            process.wait()
        self._watchdog.stdin.close()
        self._server = self._watchdog = None

    def freeze(self):
        """Its connections stay open, and nothing answers. Until `thaw`, only a kill stops it."""
        self._server.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._server.send_signal(signal.SIGCONT)

    def restart(self, *, kill=False):
        self.stop(kill=kill)
        self.start()

    def segment(self, topic):
        """The file that holds the start of a topic's first partition."""
        return self.folder / "data" / f"{topic}-0" / f"{0:020}.log"

    def close(self):
        self.stop(kill=True)
        shutil.rmtree(self.folder, ignore_errors=True)


def _class_path_file():
    return BUILD / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}.classpath"


def _cached_class_path():
    file = _class_path_file()
    text = file.read_text().strip() if file.exists() else ""
    return text if text and all(map(os.path.exists, text.split(os.pathsep))) else None


def kafka_jars():
    if not _cached_class_path():
        BUILD.mkdir(exist_ok=True)
        output = f"-Dmdep.outputFile={_class_path_file()}"
        _run(["mvn", "-q", "-B", "-f", POM, CLASS_PATH_GOAL, "-DincludeScope=runtime", output])
    return _class_path_file().read_text().strip()


def _run(command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed while setting up Kafka:\n{(done.stdout + done.stderr)[-4000:]}")
