import json
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import click
import pytest

import zoomsvd_stream.analysis.queries  # noqa: F401  fills QUERIES
from zoomsvd_stream import cli
from zoomsvd_stream.analysis.query import QUERIES
from zoomsvd_stream.settings import Settings

ROOT = Path(__file__).parents[2]


def leaves(group, path=()):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from leaves(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


COMMANDS = dict(leaves(cli.zoomsvd))


def parameters(command):
    return {parameter.name for parameter in COMMANDS[command].params}


def parse(example):
    _, command, *arguments = shlex.split(example.removesuffix("&"), comments=True)
    if command not in COMMANDS:
        command += " " + arguments.pop(0)
    return COMMANDS[command].make_context(command, arguments)


def test_help_loads_neither_numpy_nor_kafka():
    script = """
import sys
from zoomsvd_stream.cli import zoomsvd
for command in [[], *(name.split() for name in sys.argv[1:])]:
    zoomsvd.main([*command, "--help"], standalone_mode=False)
sys.exit(" ".join({"numpy", "confluent_kafka", "pandas", "lmdb"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script, *COMMANDS], capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("Usage:")) == (0, "", len(COMMANDS) + 1)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(zoomsvd, command):
    examples = re.findall(r"^ +(zoomsvd .*)", zoomsvd(*command.split(), "--help").out, re.MULTILINE)
    assert {parse(example).info_name for example in examples} == {command}


def test_the_reference_names_every_flag_and_its_examples_parse():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    page = "".join(path.read_text() for path in pages)
    for name, command in COMMANDS.items():
        assert f"zoomsvd {name}" in page
        flags = [flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")]
        assert [flag for flag in flags if not re.search(f"[` ]{flag}[` ]", page)] == []
    for path in pages:
        for example in re.findall(r"^(?:\$ )?(zoomsvd [a-z-]+ .*)", path.read_text(), re.MULTILINE):
            parse(example)


@pytest.mark.parametrize(
    ("command", "query"), [(name, name) for name in COMMANDS if name in QUERIES] + [("baseline fit", "fit_baseline")]
)
def test_a_query_has_a_flag_for_each_declared_argument(command, query):
    others = parameters("streams") | {"stream", "last", "plot"}
    assert parameters(command) - others == set(QUERIES[query].signature.parameters)


@pytest.mark.parametrize("command", ["import", "ingest", "serve", "backfill", "demo"])
def test_whatever_creates_a_stream_takes_every_setting(command):
    assert parameters(command) >= set(Settings.__dataclass_fields__)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("pcs s", 2, "pca"),
        ("pca", 2, "Missing argument 'STREAM'. See 'zoomsvd pca --help'."),
        ("pca s", 2, "either --store DIR or -b"),
        ("pca s --store d -b 127.0.0.1:1", 2, "either --store DIR or -b"),
        ("pca s --store d -k many", 2, "'many' is not a valid integer"),
        ("pca s --store absent", 1, "absent"),
        ("pca s --store d --timeout nan", 2, "above 0"),
        ("import absent.csv --store d --stream s", 1, "cannot read absent.csv"),
        ("import f.csv --store d --stream ''", 2, "not empty"),
        ("import f.csv --store d --stream '\udcff'", 2, "UTF-8"),
        ("import f.csv --store d --stream s --energy 98", 1, "at most 1"),
        ("import f.csv --store d --stream s --rate 25", 2, "--start and --rate together"),
        ("ingest -b 127.0.0.1:1 -t t --store d --since yesterday", 2, "ISO 8601"),
        ("backfill -b 127.0.0.1:1 -t t --store d --since 2026-03-02 --until 2026-03-01", 2, "earlier than"),
        ("streams -b 127.0.0.1:1 -F absent.conf", 1, "absent.conf"),
        ("ingest -b 127.0.0.1:1 -t t --store d --stream s --stream-from id", 2, "either --stream or --stream-from"),
        ("drop --store d", 2, "either a STREAM or --match PATTERN"),
        ("drop --match a.csv b.csv --store d", 2, "with the pattern in quotes"),
        ("cluster drop --match '' -b 127.0.0.1:1", 2, "not empty"),
        ("dead-letters -b 127.0.0.1:1 --resend", 2, "with -t"),
    ],
)
def test_a_mistake_gets_one_line_and_creates_nothing(zoomsvd, tmp_path, line, status, words):
    outcome = zoomsvd(*shlex.split(line))
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
    assert words in outcome.err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "flags",
    [
        "-X sasl.password:hunter2",
        "-X sasl.password hunter2",
        "-X sasl.password= hunter2",
        "-X sasl.pasword=hunter2",
        "-F kafka.conf",
    ],
)
def test_a_mistyped_password_is_not_printed(zoomsvd, tmp_path, flags):
    (tmp_path / "kafka.conf").write_text("sasl.password hunter2\n")
    outcome = zoomsvd("streams", "-b", "127.0.0.1:1", *flags.split())
    assert outcome.status != 0
    assert "hunter2" not in outcome.out + outcome.err


@pytest.mark.parametrize("command", ["serve", "ingest", "worker", "backfill"])
def test_every_option_of_a_service_has_a_documented_variable(command):
    variables = {option.name: option.envvar for option in COMMANDS[command].params}
    assert {name for name, variable in variables.items() if not variable} <= {"properties", "as_json"}
    assert all(re.fullmatch("ZOOMSVD_[A-Z_]+", variable) for variable in variables.values() if variable)


def test_a_flag_beats_a_variable_and_lists_have_commas(monkeypatch):
    variables = {"BROKERS": "a:1,b:2", "TOPIC": "x, y", "STORE": "my plant", "MISSING": "-200,-9999", "ENERGY": "0.5"}
    for name, value in (variables | {"CLUSTER": "true", "STREAM_FROM": "device id"}).items():
        monkeypatch.setenv(f"ZOOMSVD_{name}", value)
    expected = {"brokers": "a:1,b:2", "topics": ("x", "y"), "store_path": Path("my plant"), "missing": (-200, -9999)}
    expected |= {"energy": 1, "cluster": True, "stream_from": ("device id",)}
    given = parse("zoomsvd serve --energy 1").params
    assert {name: given[name] for name in expected} == expected


def test_a_query_asks_where_its_flag_says_and_else_the_environments_store(zoomsvd, store, monkeypatch):
    store.stream("pump")
    monkeypatch.setenv("ZOOMSVD_STORE", str(store._database.path))
    monkeypatch.setenv("ZOOMSVD_BROKERS", "127.0.0.1:1")
    assert "pump" in zoomsvd("streams").out
    assert "cannot reach Kafka at 127.0.0.1:1" in zoomsvd("streams", "-b", "127.0.0.1:1", "--timeout", 0.2).err


def test_ranges_count_back_from_now_and_mistyped_names_get_a_suggestion(zoomsvd, store):
    ages = [7300, 7100, 3500, 1000, 800, 10]
    store.stream("pump", sensors=["flow"]).append([[age] for age in ages], [time.time() - age for age in ages])

    def ask(line):
        return zoomsvd("pca", *line.split(), "--json", "--store", store._database.path)

    ranges = ["--start now-2h", "--start now-2h --end now-1h", "--last 15m", "--last 1h --end now-15m"]
    assert [json.loads(ask(f"pump {flags}").out)["n_rows"] for flags in ranges] == [5, 1, 2, 2]
    assert "did you mean 'pump'?" in ask("pmup").err
    assert "did you mean 'flow'?" in ask("pump --sensor flwo").err
