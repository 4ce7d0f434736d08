"""The mapping's flags and --config, as the commands that read topics take them."""

import shlex

import click
import pytest

from zoomsvd_stream.cli.config import config_text, read_config
from zoomsvd_stream.cli.mapping_options import reading_options, topics_to_read
from zoomsvd_stream.errors import BadRequestError

CONFIG = """
[topics."plant.tags"]
stream = "plant"
sensor-from = "tag"
value_field = "value"
quality-field = "q"
good = [192, true, "OK"]

[topics.hosts]
stream-from = ["host", "tags.name"]

[streams."pump-*"]
interval = "none"
counter = "bytes_*"
tolerance = ["temp*=0.5"]

[streams."*"]
interval = "10s"
block-size = 50
tolerance = 0
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(CONFIG)
    return path


def mapping_of(flags):
    found = []
    command = click.command()(reading_options(lambda reading: found.append(reading[0])))
    command.main(shlex.split(flags), standalone_mode=False)
    return found[0]


def test_each_topic_has_its_flags_and_each_stream_its_settings(path):
    mapping = mapping_of(f"--config {path}")
    tags, hosts = map(mapping.for_topic, topics_to_read((), mapping))
    assert (tags.sensor_from, tags.value_field, tags.good) == (("tag",), "value", ("192", "true", "OK"))
    assert (hosts.stream_from, hosts.sensor_from) == (("host", "tags.name"), ())
    pump, fan = (mapping.settings_for(name, single_readings=True) for name in ("pump-1", "fan"))
    assert (pump.interval, pump.counters, pump.tolerance, pump.block_size) == (
        None,
        ("bytes_*",),
        (("temp*", 0.5),),
        50,
    )
    assert (fan.interval, fan.counters, fan.tolerance) == (10**10, (), (("*", 0),))


def test_the_command_line_overrides_the_file(path):
    mapping = mapping_of(f"--config {path} --stream-from site --interval 2s")
    assert (mapping.for_topic("plant.tags").stream, mapping.for_topic("hosts").stream_from) == (None, ("site",))
    assert (mapping.settings_for("pump-1").interval, mapping.settings_for("pump-1").block_size) == (2 * 10**9, 50)


@pytest.mark.parametrize(("flags", "interval"), [("", 10**9), ("--interval none", None), ("--interval 5s", 5 * 10**9)])
def test_single_readings_get_an_interval_unless_told_otherwise(flags, interval):
    assert mapping_of(flags).settings_for("s", single_readings=True).interval == interval


def test_a_file_as_windows_saves_it_or_as_we_write_it_reads_the_same(path):
    config = read_config(path)
    path.write_text(CONFIG, encoding="utf-8-sig", newline="\r\n")
    assert read_config(path) == config
    odd = {'a"\\\x7f\n\U0001f321': {"interval": "1s", "tolerance": {"t *": 1e-05}}}
    path.write_text(config_text(config.topics, odd), encoding="utf-8")
    assert read_config(path) == config._replace(streams=odd)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[topic.a]", "'topic' is not known; is it topics?"),
        ('interval = "1s"', 'interval belongs under a line such as [streams."*"]'),
        ('[topics.a]\ninterval = "1s"', '[topics."a"]: interval belongs under'),
        ('[topics.a]\nsensor-form = "x"', "'sensor-form' is not known; is it sensor-from?"),
        ('[topics.a.b]\nstream = "x"', "a name with dots needs quotes"),
        ('[topics]\nstream = "x"', 'need a table, under a line such as [topics."NAME"]'),
        ("[[topics]]", "topics must be a table"),
        ('[topics."a*"]', "a topic's name has only letters"),
        ('[topics.a]\nvalue-field = ["x"]', "--value-field takes one value, not a list"),
        ("[topics.a]\nvalue-field = 1", "--value-field takes text in quotes, not 1"),
        ('[topics.a]\ntime-field = "x"\ntime_field = "y"', "time_field is given twice"),
        ('[topics.a]\nquality-field = "q"', '[topics."a"]: give --quality-field and --good together'),
        ('[topics.a]\nkey-format = "avro"', "--key-format must be one of text, int, connect"),
        ('[topics.a]\ntimezone = "Mars/Base"', "'Mars/Base' is not a known zone"),
        ('[topics.a]\nschema-registry = "registry"', "must be a URL"),
        ('[streams."*"]\ninterval = 1', '[streams."*"]: interval must be a length of time'),
        (
            '[streams."*"]\ninterval = 1s',
            "not valid TOML: Expected newline or end of document after a statement (at line 2",
        ),
        ("a = " + "[" * 5000, "nested too deeply"),
        (CONFIG.encode("utf-16"), "not UTF-8"),
        ("#" * 2**20 + "\n", "may have 1,048,576 characters"),
    ],
    ids=range(20),
)
def test_a_bad_file_is_refused_with_its_name_and_the_place(path, text, cause):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(BadRequestError) as caught:
        mapping_of(f"--config {path}")
    assert str(caught.value).startswith(f"{path}: ")
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--good 192", "Give --quality-field and --good together"),
        ("--stream a --stream-from b", "Give either --stream or --stream-from"),
        ("--values-from @key", "--values-from needs a path in the message"),
        ("--values-from a --value-field .", "so it cannot be ."),
        ("--sensor-from a " * 31, "--sensor-from may have 30 values"),
        ("--config absent.toml", "absent.toml: cannot read the config file: No such file"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, cause):
    with pytest.raises((click.UsageError, BadRequestError), match=cause):
        mapping_of(flags)


@pytest.mark.parametrize("topics", [[], ["-t", "hosts"], ["-t", "framed"]])
def test_a_cluster_rebuild_sends_no_registry_password_through_kafka(zoomsvd, path, topics):
    path.write_text(f'{CONFIG}\n[topics.framed]\nschema-registry = "http://user:secret@127.0.0.1:1"\n')
    ran = zoomsvd("cluster", "rebuild", "pump", "-b", "127.0.0.1:1", "--config", str(path), *topics)
    assert "must not hold a password" in " ".join(ran.err.split())
    assert "secret" not in ran.err
