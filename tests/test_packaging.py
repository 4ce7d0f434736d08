"""What ties the build and container files to the code. .ci/run installs the wheel and runs it."""

import re
from pathlib import Path

from zoomsvd_stream.cli import zoomsvd

ROOT = Path(__file__).parents[1]


def found(pattern, file):
    return re.search(pattern, (ROOT / file).read_text(), re.MULTILINE)[1]


def test_compose_runs_a_valid_command_against_its_broker_and_volume():
    name, *arguments = (word.strip(' "') for word in found(r"command: \[(.*)\]", "docker-compose.yml").split(","))
    given = zoomsvd.commands[name].make_context(name, arguments).params
    assert given["brokers"] == found(r"ADVERTISED_LISTENERS:.*INTERNAL://(\S+)", "docker-compose.yml")
    assert str(given["store_path"].parent) == found(r"- store:(\S+)", "docker-compose.yml")
    assert str(given["store_path"].parent) == found(r"^VOLUME (\S+)", "Dockerfile")


def test_compose_runs_the_kafka_that_the_tests_do():
    tested = found(r"kafka_2.13</artifactId>\s*<version>(.*)</version>", "tests/kafka/pom.xml")
    assert found(r"image: apache/kafka:(\S+)", "docker-compose.yml") == tested


def test_every_compiled_module_has_a_stub():
    stubs, sources = ({path.stem for path in ROOT.glob(f"_ext/*.{ending}")} for ending in ("pyi", "pyx"))
    assert stubs == sources != set()
