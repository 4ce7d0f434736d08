"""Line protocol, SenML, collectd and Kafka Connect's envelope; and the names of the formats that are not read."""

import gzip
import pickle
from dataclasses import replace

import pytest

from tests.ext.messages import message
from tests.kafka.ingesting import causes
from tests.message_formats.readings import MS, T, as_json, flags, ingested
from zoomsvd_stream._ext.formats import sniffing
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.formats import Converter
from zoomsvd_stream.consumers.ingest.formats.recognising import guess_format
from zoomsvd_stream.settings import Settings

NS = T * 10**9


def envelope(payload, **types):
    fields = [{"field": name, **({"type": kind} if isinstance(kind, str) else kind)} for name, kind in types.items()]
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


def value_list(**entries):
    named = {"host": "web", "plugin": "disk", "plugin_instance": "sda", "type": "ops", "type_instance": ""}
    return (
        {"values": [1, None], "dstypes": ["derive", "gauge"], "dsnames": ["r", "w"], "time": T + 0.25} | named | entries
    )


def test_line_protocol(site):
    lines = [
        "\ufeff# a comment",
        rf'my\ pump,site=a\,b\ c,id=x\=1 n=-3i,big=18446744073709551615u,on=T,note="say \"a=1, b\"",f\ 1=-1.5e2 {NS}',
        "",
        f'disk,name=sda used=1,text="two\nlines" {NS + 5}',
        f"disk,name=sdb used=.5 {T + 1}",
        f"température off=false {MS}",
    ]
    site.send(["\r\n".join(lines).encode()], "key")
    site.send([b"untimed a=1"], None, timestamp=MS + 2000)
    assert ingested(site) == {
        "my pump/x=1/a,b c": {0: {"n": -3, "big": 2.0**64, "on": 1, "f 1": -150}},
        "disk/sda": {5e-9: {"used": 1}},
        "disk/sdb": {1: {"used": 0.5}},
        "température/key": {0: {"off": 0}},
        "untimed": {2: {"a": 1}},
    }


def test_the_flags_apply_to_lines_as_to_telegraf_metrics(site):
    site.send([f'opcua,host=a,id=n1 temp=1,Quality="OK" {NS}\nopcua,host=a,id=n2 flow=2,Quality="Bad" {NS}'.encode()])
    mapping = flags(stream_from=("tags.host",), quality_field="fields.Quality", good=("OK",))
    assert ingested(site, replace(mapping, defaults=Settings.checked(interval="1s")))["a"] == {0: {"temp": 1}}


def test_a_host_s_lines_can_share_a_stream_and_keep_its_disks_apart(site):
    lines = ["diskio,host=a,name=sda used=1", "diskio,host=a,name=sdb used=2", "mem,host=a used=3"]
    site.send([f"{line} {NS}".encode() for line in lines])
    (row,) = ingested(site, flags(stream_from=("tags.host",), sensor_from=("name", "tags.name")))["a"].values()
    assert sorted(row.values()) == [1, 2, 3]


@pytest.mark.parametrize("line", ["m a=1,a=2", "m a=1x", "m a=1,", "m a=1 12.5", 'm a="open', "m,t a=1", "m a= 5", "m"])
def test_one_bad_line_rejects_its_message_and_is_named(site, line):
    site.send([f"m a=1 {NS}\n{line}".encode()])
    assert ingested(site) == {}
    assert causes(site)[0].startswith("line 2 of the InfluxDB line protocol: need")


def test_senml(site):
    pack = [
        {"bn": "urn:dev:1:", "bt": T, "bv": 100, "bs": 5, "bver": 10},
        {"n": "volts", "t": 1, "v": 2, "s": 1},
        {"n": "volts", "v": 1},
        {"n": "label", "vs": "kitchen"},
        {"bn": "door/", "n": "open", "vb": True},
    ]
    site.send(as_json(pack))
    site.send(as_json([{"n": "temp", "t": -1, "v": 7}, {"bn": "gps", "u": "lat", "v": 60}]), timestamp=MS + 1000)
    site.send(as_json([{"bn": "a", "v": "1"}], [{"bn": "a", "v": 1, "x_": 1}], [{"bn": "a", "v": 1, "t": MS}]))
    assert ingested(site) == {
        "urn:dev:1": {0: {"volts": 101}, 1: {"volts": 102, "volts/sum": 6}},
        "door": {0: {"open": 1}},
        "s": {0: {"temp": 7}, 1: {"temp": 7, "gps/lat": 60}},
    }
    assert [cause.partition(":")[0] for cause in causes(site)] == ["$[0].v", "$[0]", "$[0].t"]


def test_other_lists_with_senml_s_letters_are_left_to_the_flags(site):
    site.send(as_json([{"n": "temp", "v": 1, "t": MS}]))
    assert ingested(site, flags(sensor_from=("n",), value_field="v", time_field="t")) == {"s": {0: {"temp": 1}}}
    assert guess_format(message(b'[{"n": 3, "v": 1, "time": 5}]')).name == "JSON"


def test_collectd(site):
    idle = value_list(values=[7.5], dsnames=["value"], plugin="cpu", plugin_instance="", type_instance="idle")
    site.send(as_json([value_list(), idle], [value_list(values=[1])], [value_list(values=["1", 2])]), "A1B2C3D4")
    assert (ingested(site), len(causes(site))) == ({"web": {0: {"disk/sda/ops/r": 1, "cpu/ops/idle": 7.5}}}, 2)
    converter = Converter(flags())
    converter.convert(RecordBatch.of([message(*as_json([value_list()]))]))
    assert converter.counters == {"disk/sda/ops/r"}


TIMESTAMP = {"type": "int64", "name": "org.apache.kafka.connect.data.Timestamp"}
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def test_connect_s_schema_says_what_times_and_decimals_are(site):
    payload = {"time": 5000, "flow": "/rs=", "level": 1.25, "temp": "NaN", "note": None, "made": 9}
    day = {"type": "int32", "name": "org.apache.kafka.connect.data.Date"}
    types = {"time": TIMESTAMP, "flow": DECIMAL, "level": DECIMAL, "temp": "double", "note": "string", "made": day}
    text = {"schema": {"type": "string"}, "payload": f'{{"time": {T}, "flow": 1}}'}
    site.send(as_json(envelope(payload, **types), text, envelope({"flow": "?"}, flow=DECIMAL)))
    assert ingested(site) == {"s": {5 - T: {"flow": -3.25, "level": 1.25}, 0: {"flow": 1}}}
    assert site.streams()["s"].sensors == ["flow", "level", "temp"]
    assert ["does not fit the schema" in cause for cause in causes(site)] == [True]


@pytest.mark.parametrize("path", ["after", "payload.after"])
def test_a_path_may_start_inside_the_envelope_or_outside(site, path):
    variable = {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}
    row = envelope({"time": MS, "flow": {"scale": 1, "value": "Dw=="}}, time=TIMESTAMP, flow=variable)
    site.send(as_json(envelope({"before": None, "after": row["payload"]}, before=row["schema"], after=row["schema"])))
    assert ingested(site, flags(records_from=path)) == {"s": {0: {"flow": 1.5}}}


def test_maps_that_only_look_like_envelopes_are_read_as_ever(site):
    alike = [{"schema": {"type": "double"}, "payload": 1}, {"schema": {"type": "x"}, "payload": {"a": 9}, "temp": 2}]
    for second, document in enumerate(alike):
        site.send(as_json(document), "spBv1.0/a/NDATA/b", timestamp=MS + 1000 * second)
    assert ingested(site) == {"spBv1.0/a/NDATA/b": {0: {"payload": 1}, 1: {"temp": 2}}}


def test_plain_messages_are_not_even_candidates():
    values = [
        b'{"a": "x=1 y", "payload": 1}',
        b'{"payload": 1}',
        b"[1, 2]",
        b'[{"a": 1}]',
        b"\x81\xa3a= \x01",
        b"20.1",
        None,
    ]
    batch = RecordBatch.of([message(value) for value in values])
    assert (sniffing.candidates(batch), sniffing.framed_values(batch, 99)) == ([], {})


@pytest.mark.parametrize(
    ("value", "said"),
    [
        (b"temp=20.1 flow=3", "pairs of name=value"),
        (gzip.compress(b'{"a": 1}', mtime=0), "gzip, which is not read"),
        (b"2026-03-01T02:00:00Z,20.1,3.25\n", "CSV, which is not read"),
        (b"20.1", "--stream NAME --sensor-from @key --value-field ."),
        (b"7", "--value-field ."),
        (b"<?xml version='1.0'?><a/>", "XML"),
        (b"web.cpu.idle 97.5 1772330400", "Graphite"),
        (b"PUTVAL web/cpu/idle interval=1 1772330400:5", "Format JSON"),
        (b"Struct{temp=20.1,flow=3}", "JsonConverter"),
        (b"\xa2\x64temp\x01\x64flow\x02", "CBOR"),
        (pickle.dumps({"a": 1}, 4), "pickle"),
        ('{"a": 1}'.encode("utf-16"), "UTF-16"),
        (b"Obj\1\4", "Avro container"),
        (b"pump started", "plain text"),
    ],
)
def test_a_dead_letter_names_the_format_and_the_cure(site, value, said):
    site.send([value])
    assert ingested(site) == {}
    assert said in causes(site)[0]


def test_a_text_in_msgpack_is_not_called_cbor(site):
    site.send([b"\xa6no row"])
    assert ingested(site) == {}
    assert list(causes(site)) == ["$: need a list or a map, found text"]
