"""What ties the build and container files to the code. .ci/run installs the wheel and runs it."""

import re
import subprocess
import sys
from pathlib import Path

from tests.kafka.broker import free_ports
from zoomsvd_stream.cli import zoomsvd
from zoomsvd_stream.consumers.runtime.health import endpoint
from zoomsvd_stream.consumers.runtime.metrics import STORE_SIZE, Report, report

ROOT = Path(__file__).parents[1]
COMPOSE = (ROOT / "docker-compose.yml").read_text()


def found(pattern, file):
    return re.search(pattern, (ROOT / file).read_text(), re.MULTILINE)[1]


def parameters(words):
    return zoomsvd.commands["serve"].make_context("serve", [word.strip(' "') for word in words.split(",")]).params


def test_compose_runs_valid_commands_against_its_broker_topic_and_volumes():
    commands = re.findall(r"command: \[serve, (.*)\]", COMPOSE)
    single, node = (parameters(command) for command in commands)
    assert (single["cluster"], node["cluster"], single["prefix"] != node["prefix"]) == (False, True, True)
    for given in (single, node):
        assert given["brokers"] == found(r"ADVERTISED_LISTENERS:.*INTERNAL://(\S+)", "docker-compose.yml")
        assert given["topics"] == (found(r"--topic, (\w+)", "docker-compose.yml"),)
        assert {str(given["store_path"].parent)} == set(re.findall(r"- (?:store|node-\d):(\S+)", COMPOSE))
        assert str(given["store_path"].parent) == found(r"^VOLUME (\S+)", "Dockerfile")


def set_composes_environment(monkeypatch, token=""):
    """Compose fills in variables as a shell does."""
    for name, value in re.findall(r"(ZOOMSVD_\w+): (\S+)", COMPOSE):
        echo = subprocess.check_output(f"echo {value}", shell=True, text=True, env={"ZOOMSVD_WEB_TOKEN": token})
        monkeypatch.setenv(name, echo.strip())


def test_compose_serves_the_page_only_with_a_token_and_where_grafana_looks(monkeypatch):
    set_composes_environment(monkeypatch)
    assert parameters("-b, b, -t, t, --store, s")["port"] is None
    set_composes_environment(monkeypatch, "secret")
    given = parameters("-b, b, -t, t, --store, s")
    assert f"127.0.0.1:{given['port']}:{given['port']}" in COMPOSE
    source = found(r"url: (\S+)", "docs/grafana/datasources/zoomsvd.yml")
    assert source == f"http://{given['allowed_hosts'][0]}:{given['port']}/prometheus"


def test_composes_health_check_follows_the_services_health(monkeypatch, tmp_path):
    set_composes_environment(monkeypatch)
    its_port = parameters("-b, b, -t, t, --store, s")["metrics_port"]
    (port,), complaints = free_ports(1), []
    script = found(r'\[CMD, python, -c, "(.*)"\]', "docker-compose.yml")
    assert f"//127.0.0.1:{its_port}/" in script
    check = [sys.executable, "-c", script.replace(str(its_port), str(port))]
    with endpoint("127.0.0.1", port, tmp_path, lambda: [Report([], complaints)]):
        assert subprocess.run(check, capture_output=True).returncode == 0
        complaints.append("the worker does not answer")
        assert subprocess.run(check, capture_output=True).returncode == 1


def test_compose_runs_the_kafka_that_the_tests_do():
    tested = found(r"kafka_2.13</artifactId>\s*<version>(.*)</version>", "tests/kafka/pom.xml")
    assert set(re.findall(r"image: apache/kafka:(\S+)", COMPOSE)) == {tested}


def test_every_metric_is_documented():
    names = [family.name for family in report("any").families if family.name.startswith("zoomsvd_")]
    assert [
        name for name in [*names, STORE_SIZE[0]] if f"`{name}" not in (ROOT / "docs/deployment.md").read_text()
    ] == []


def test_every_compiled_module_has_a_stub():
    stubs, sources = ({path.with_suffix("") for path in ROOT.glob(f"_ext/**/*.{end}")} for end in ("pyi", "pyx"))
    assert stubs == sources != set()


def test_the_core_imports_nothing_from_the_package_above_it():
    """The import linter cannot read Cython."""
    sources = [path for end in ("py", "pyi", "pyx", "pxd") for path in ROOT.glob(f"_ext/**/*.{end}")]
    assert sources
    for path in sources:
        above = "." * len(path.relative_to(ROOT).parts)
        pattern = rf"^\s*(?:from|import) (?:zoomsvd_stream(?!\._ext)|{re.escape(above)}).*"
        assert re.findall(pattern, path.read_text(), re.MULTILINE) == [], path
