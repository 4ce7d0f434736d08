import json
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import click
import pytest

from zoomsvd_stream import cli
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.operation import Scope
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


def test_the_main_help_lists_every_command_with_its_whole_summary(zoomsvd):
    listed = dict(re.findall(r"^  ([a-z-]+)  +(.*)", zoomsvd("--help").out.partition("Start here")[2], re.MULTILINE))
    assert listed == {name: command.help.splitlines()[0] for name, command in cli.zoomsvd.commands.items()}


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
    ("command", "query"),
    # The command `alerts` reads the topic too, and has flags for that.
    [
        (name, name)
        for name in sorted(COMMANDS.keys() & OPERATIONS.keys() - {"alerts"})
        if OPERATIONS[name].scope is Scope.STREAM
    ]
    + [("baseline fit", "fit_baseline")],
)
def test_a_query_has_a_flag_for_each_declared_argument(command, query):
    others = parameters("streams") | {"stream", "last", "plot"}
    assert parameters(command) - others == set(OPERATIONS[query].signature.parameters)


@pytest.mark.parametrize("command", ["import", "ingest", "serve", "backfill", "demo"])
def test_whatever_creates_a_stream_takes_every_setting(command):
    assert parameters(command) >= set(Settings().as_given())


NOWHERE = "-b 127.0.0.1:1"
WHERE = "Say where to ask, with either --store DIR or -b HOST:PORT."
NO_NAME = "a name must be UTF-8 text, and not empty."
WHAT_TO_DROP = "Give either a STREAM or --match PATTERN, with the pattern in quotes."

# The command whose help is pointed to, the rest of the line, and the message.
USAGE_MISTAKES = [
    ("", "pcs s", "No such command 'pcs'. Did you mean 'pca'?"),
    ("cluster", "", "Missing command."),
    ("pca", "", "Missing argument 'STREAM'."),
    ("pca", "s", WHERE),
    ("pca", f"s --store d {NOWHERE}", WHERE),
    ("pca", "s --store d -k many", "Invalid value for '-k': 'many' is not a valid integer."),
    ("pca", "s --store d --timeout nan", "Invalid value for '--timeout': need a number above 0, not 'nan'."),
    ("pca", "s --store d --start now --last 1h", "Give either --start or --last."),
    ("pca", "s --store d --end 5 --last 1h", "With --last, give --end as ISO 8601 or as now-2h, not as a number."),
    ("import", "f.csv --store d --stream ''", f"Invalid value for '--stream': {NO_NAME}"),
    ("import", "f.csv --store d --stream '\udcff'", f"Invalid value for '--stream': {NO_NAME}"),
    ("import", "f.csv --store d --stream s --rate 25", "Give --start and --rate together."),
    (
        "ingest",
        f"{NOWHERE} -t t --store d --since yesterday",
        "Invalid value for '--since' (env var: 'ZOOMSVD_SINCE'): "
        "'yesterday' is not an ISO 8601 time such as 2026-03-01T02:00:00Z.",
    ),
    ("ingest", f"{NOWHERE} -t t --store d --stream s --stream-from id", "Give either --stream or --stream-from."),
    (
        "backfill",
        f"{NOWHERE} -t t --store d --since 2026-03-02 --until 2026-03-01",
        "--since must be earlier than --until.",
    ),
    ("prune", "--store d", "Missing option '--before'."),
    ("drop", "--store d", WHAT_TO_DROP),
    ("drop", "--match a.csv b.csv --store d", WHAT_TO_DROP),
    ("cluster drop", f"--match '' {NOWHERE}", f"Invalid value for '--match': {NO_NAME}"),
    ("dead-letters", f"{NOWHERE} --resend", "With --resend, name the topics to write to with -t."),
]


@pytest.mark.parametrize(("command", "rest", "message"), USAGE_MISTAKES)
def test_a_mistake_in_the_command_line_gets_one_line_and_creates_nothing(zoomsvd, tmp_path, command, rest, message):
    for_help = " ".join(["zoomsvd", *command.split(), "--help"])
    assert zoomsvd(*shlex.split(f"{command} {rest}")) == (2, "", f"error: {message} See '{for_help}'.\n")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pca s --store absent", "there is no store at 'absent'; check the path"),
        ("import absent.csv --store d --stream s", "cannot read absent.csv: No such file or directory"),
        ("import f.csv --store d --stream s --energy 98", "energy must be above 0 and at most 1, not 98.0"),
        (f"streams {NOWHERE} -F no.conf", "cannot read the Kafka properties in 'no.conf': No such file or directory"),
    ],
)
def test_a_failure_gets_one_line_and_creates_nothing(zoomsvd, tmp_path, line, message):
    assert zoomsvd(*line.split()) == (1, "", f"error: {message}\n")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("-X sasl.password:hunter2", 2, "write it as -X property=value"),
        ("-X sasl.password hunter2", 2, "write it as -X property=value"),
        ("-X sasl.password= hunter2", 2, "too many arguments; put quotes around a value that has spaces"),
        ("-X sasl.pasword=hunter2", 1, 'No such configuration property: "sasl.pasword"'),
        ("-F kafka.conf", 1, "line 1 of 'kafka.conf' is not of the form property=value"),
    ],
)
def test_a_mistyped_password_is_explained_but_not_printed(zoomsvd, tmp_path, flags, status, words):
    (tmp_path / "kafka.conf").write_text("sasl.password hunter2\n")
    outcome = zoomsvd("streams", *NOWHERE.split(), *flags.split())
    assert (outcome.status, words in outcome.err) == (status, True)
    assert "hunter2" not in outcome.out + outcome.err


@pytest.mark.parametrize("command", ["serve", "ingest", "worker", "backfill"])
def test_every_option_of_a_service_has_a_documented_variable(command):
    variables = {option.name: option.envvar for option in COMMANDS[command].params}
    one_time = (
        "rebuild",
        "dry_run",
        "yes",
    )  # a variable must not turn a backfill into a rebuild, or answer for the user
    assert {name for name, variable in variables.items() if not variable} <= {"properties", "as_json", *one_time}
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
