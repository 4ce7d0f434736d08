"""The flags that are worked out from messages' shapes and statistics."""

import uuid
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream.consumers.ingest.advice import advise, advise_on_sample

T, ISO = 1_772_330_400, "2026-03-01T02:00:00Z"
ROW = {"temp": 20.1, "flow": 3.25}
TAGGED = "--sensor-from tag --value-field value"

ONE_MESSAGE = [
    ({"tag": "temp", "value": "20.1", "ts": T, "quality": "Good"}, f"{TAGGED} --quality-field quality --good Good"),
    ({"tag": "temp", "value": 0, "ts": T, "quality": "Bad"}, f"{TAGGED} --quality-field quality --good Good"),
    ({"tag": "temp", "value": 1, "unit": "K", "seq": 4, "status": "running"}, TAGGED),
    ({"before": ROW, "after": {"time": T, **ROW}, "source": {"pos": 4}, "ts_ms": T * 1000}, "--records-from after"),
    ({"time": ISO, "device": "a", "seq": 41, "readings": ROW}, "--values-from readings"),
    ({"time": T, "temp": "20.1", "serial": "4100", "flow": 3}, "--values-from . --ignore serial"),
    ({"time": T, "device_id": 1, "temp": 20.1}, "--stream-from device_id"),
    ({"time": T, "tag": 17, "value": 2.5}, TAGGED),
    ({"tag": "a", "value": 0, "quality": 0}, f"{TAGGED} --quality-field quality --good VALUE"),
    ({"tag": "a", "value": 0, "StatusCode": 2**31}, f"{TAGGED} --quality-field StatusCode --good 0"),
    ({"tag": "a", "points": [[T, 2.5]]}, "--records-from points --sensor-from tag --value-field 1 --time-field 0"),
    ({"Timestamp": ISO, **ROW}, "--time-field Timestamp"),
    ({"ts": {"seconds": T, "nanos": 5}, **ROW}, "--time-field ts.seconds"),
    ({"header": {"stamp": {"sec": T, "nanosec": 5}}, **ROW}, "--time-field header.stamp.sec"),
    ({"tag": "a", "value": 1, "epochms": T * 1000}, f"{TAGGED} --time-field epochms"),
    (
        {"node": "pump", "tags": [{"name": "temp", "value": 2.5}]},
        "--records-from tags --sensor-from name --value-field value",
    ),
    (
        {"Name": "temp", "Value": 2.5, "Good": True, "Substituted": False},
        "--sensor-from Name --value-field Value --quality-field Good --good true",
    ),
    (
        {"tag": "a", "quality": "GOOD", "value": {"doubleValue": 2.5}},
        "--sensor-from tag --value-field value.doubleValue --quality-field quality --good GOOD",
    ),
    ({"Time": ISO, "ENERGY": {"Power": 4}, "AIR": {"Temp": 3}}, "--values-from . --time-field Time"),
    ({"header": {"stamp": T, "seq": 1}, "data": ROW}, "--values-from data --time-field header.stamp"),
    ({"state": {"reported": ROW, "desired": ROW}, "version": 3, "timestamp": T}, "--values-from state.reported"),
    (
        {"timestamp": T, "values": [{"id": "a.b", "v": 1.5, "q": True, "t": T}]},
        "--records-from values --sensor-from id --value-field v --time-field t --quality-field q --good true",
    ),
    (
        {"timestamp": T, "seq": 4, "metrics": [{"name": "temp", "timestamp": T, "dataType": "Double", "value": 2.5}]},
        "--records-from metrics --sensor-from name --value-field value",
    ),
    (
        {"Messages": [{"WriterId": 1, "Timestamp": ISO, "Payload": {"temp": {"Value": 2, "SourceTimestamp": ISO}}}]},
        "--records-from Messages --values-from Payload --value-field Value --time-field Timestamp",
    ),
    (
        {"temp": {"value": 2, "q": 192, "at": ISO}, "flow": {"value": 3, "q": 0, "at": ISO}},
        "--values-from . --value-field value --time-field at --quality-field q --good 192",
    ),
    (
        [{"NodeId": "i=1", "DisplayName": "temp", "Value": {"Value": 2.5, "SourceTimestamp": ISO}}],
        "--sensor-from DisplayName --value-field Value.Value --time-field Value.SourceTimestamp",
    ),
    (
        {"entity_id": "sensor.hall", "state": "21.5", "attributes": {"unit": "C"}, "last_updated": ISO},
        "--sensor-from entity_id --value-field state --time-field last_updated",
    ),
    (
        {"received_at": ISO, "up": {"f_cnt": 7, "decoded_payload": ROW, "rx_metadata": [{"rssi": -80, "snr": 4}]}},
        "--values-from up.decoded_payload --time-field received_at",
    ),
    (
        {"name": "opcua", "tags": {"id": "i=1"}, "timestamp": T, "fields": {"Quality": "OK (0x0)", "temp": 20.1}},
        "--quality-field fields.Quality --good 'OK (0x0)'",
    ),
]

NEED_NO_FLAG = [
    {"time": T, **ROW, "status": "ok", "name": "pump", "seq": 7, "quality": 6, "installed": ISO},
    {"temp": 1, "pump_id_temp": 2, "value": 3, "pump": 1, "uptime": 1_700_000_000},
    {"time": T, "value": 3},
    {"time": T, "value": 3, "signal": -70},
    {"time": T, "name": "pump", "value": 3, "flow": 2},
    {"time": T, "tag": "cpu.local", "user": 3, "system": 2},
    {"time": T, "values": ROW, "battery": 3},
    {"time": T, "values": [1, 2], "sensors": ["a", "b"], "stream": "s"},
    {"times": [T], "rows": {"dtype": "<f8", "shape": [1, 1], "data": bytes(8)}},
    {"name": "cpu", "tags": {"host": "a", "core": "0"}, "timestamp": T, "fields": {"value": 1}},
    {"metrics": [{"name": "cpu", "tags": {}, "timestamp": T, "fields": ROW}]},
    [{"ts": T, "values": ROW}],
    [20.1, 3],
    {},
]


@pytest.mark.parametrize(("message", "flags"), ONE_MESSAGE)
def test_one_message_shows_its_flags(message, flags):
    assert advise([message], [b"pump-1"]).text == flags


@pytest.mark.parametrize("message", NEED_NO_FLAG)
def test_what_is_read_right_gets_no_advice(message):
    assert advise([message], [b"pump-1"]).flags == {}


@pytest.mark.parametrize(("message", "rest"), [(20.1, "."), ({"at": T, "value": 2}, "value --time-field at")])
def test_a_value_whose_tag_is_in_the_key(message, rest):
    assert advise([message], [b"plant/temp"]).text == f"--stream NAME --sensor-from @key --value-field {rest}"


def advice_for(make):
    """`make` gives a key and a message for a second, a machine and a tag."""
    pairs = [make(*each) for each in product(range(T, T + 30), ["m1", "m2"], ["temp", "flow", "speed"])]
    keys = [key.encode() if isinstance(key, str) else key for key, _ in pairs]
    return advise_on_sample([message for _, message in pairs], keys, "plant").text


SAMPLES = {
    "the key is the machine": (lambda t, m, tag: (m, {"ts": t, "machine": m, "tag": tag, "value": 1.5}), TAGGED),
    "the key is the tag": (
        lambda t, m, tag: (m + tag, {"ts": t, "tag": m + tag, "value": 1}),
        f"--stream plant {TAGGED}",
    ),
    "the key is the tag, and an entry the machine": (
        lambda t, m, tag: (tag, {"ts": t, "asset": m, "tag": tag, "value": 1}),
        f"--stream-from asset {TAGGED}",
    ),
    "random keys": (lambda t, m, tag: (str(uuid.uuid4()), {"ts": t, **ROW}), "--stream plant"),
    "random keys and ids": (
        lambda t, m, tag: (str(uuid.uuid4()), {"ts": t, "id": str(uuid.uuid4()), "deviceName": m, **ROW}),
        "--stream-from deviceName",
    ),
    "a fleet whose keys seldom come again": (lambda t, m, tag: (f"{m}{tag}{(t - T) % 28}", {"ts": t, **ROW}), ""),
    "a message's id is no device": (
        lambda t, m, tag: (None, {"id": str(uuid.uuid4()), "ts": t, "data": [{"tag": n, "value": 1} for n in "ab"]}),
        f"--records-from data {TAGGED}",
    ),
    "integer keys": (lambda t, m, tag: (int(m[1]).to_bytes(8), {"ts": t, **ROW}), "--key-format int"),
    "a gateway's key": (lambda t, m, tag: ("gw", {"ts": t, "device_id": int(m[1]), **ROW}), "--stream-from device_id"),
    "a numeric id that the key repeats": (
        lambda t, m, tag: (m, {"ts": t, "device_id": int(m[1]), "seq": t - T, **ROW}),
        "--ignore device_id --ignore seq",
    ),
    "words of another language": (
        lambda t, m, tag: (m, {"czas": t * 1000, "punkt": tag, "odczyt": t % 7 / 2}),
        "--sensor-from punkt --value-field odczyt --time-field czas",
    ),
    "an unknown word for the device": (
        lambda t, m, tag: (None, {"ts": t, "oven": m + tag, **ROW}),
        "--stream-from oven",
    ),
    "a state is no device": (lambda t, m, tag: (m, {"ts": t, "recipe": "ab"[t // 10 % 2], **ROW}), ""),
    "a state is no tag": (lambda t, m, tag: (m, {"ts": t, "recipe": "ab"[t // 10 % 2], "temp": t % 9}), ""),
    "the commonest code is good": (
        lambda t, m, tag: (m, {"ts": t, "tag": tag, "value": 1, "StatusCode": 2**31 * (t == T)}),
        f"{TAGGED} --quality-field StatusCode --good 0",
    ),
    "labels tell series apart": (
        lambda t, m, tag: (None, {"ts": t, "name": "load", "value": "1", "labels": {"instance": m, "core": tag}}),
        "--stream-from labels.instance --sensor-from name --sensor-from labels.core --value-field value",
    ),
    "a list within a list": (
        lambda t, m, tag: ("gw", {"ts": t, "devices": [{"id": m, "data": [{"tag": tag, "value": 1}]}]}),
        f"--stream-from id --records-from devices.data {TAGGED}",
    ),
    "a tag's id is no device": (
        lambda t, m, tag: (m, {"ts": t, "nodeId": f"i={tag}", "tag": tag, "value": 1}),
        TAGGED,
    ),
    "numbered channels": (
        lambda t, m, tag: (m, {"ts": t, "ch": len(tag) + ord(tag[0]), "v": t / 7}),
        "--sensor-from ch --value-field v",
    ),
    "the tag and its value in maps of their own": (
        lambda t, m, tag: (m, {"point": {"name": tag}, "sample": {"at": t, "v": 1, "status": {"code": 0}}}),
        "--sensor-from point.name --value-field sample.v --time-field sample.at "
        "--quality-field sample.status.code --good 0",
    ),
    "a payload among fixed numbers": (
        lambda t, m, tag: (None, {"ts": t, "host": {"name": m}, "dr": 5, "adr": True, "object": {"temp": t % 9}}),
        "--stream-from host.name --values-from object",
    ),
    "two disks are not one sensor": (
        lambda t, m, tag: (None, {"name": "io", "time": t, "tags": {"host": m, "name": tag, "os": "x"}, "fields": ROW}),
        "--stream-from tags.host --stream-from name --stream-from tags.name",
    ),
}


@pytest.mark.parametrize("case", SAMPLES)
def test_a_sample_shows_what_names_streams_and_sensors(case):
    make, flags = SAMPLES[case]
    assert advice_for(make) == flags


WORDS = "tag value values fields metrics name time quality id data rows tags [] payload schema"
NAMES = st.sampled_from(WORDS.split())
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.sampled_from([T, ISO, b"x"])
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=4))


@given(st.lists(st.tuples(VALUES, st.none() | st.binary(max_size=4)), max_size=4), st.sampled_from([1, 12]))
def test_any_messages_get_advice_that_can_be_typed(pairs, repeats):
    messages, keys = [message for message, _ in pairs] * repeats, [key for _, key in pairs] * repeats
    for advice in (advise(messages, keys), advise_on_sample(messages, keys, "plant")):
        assert advice.text.count("--") >= len(advice.flags)


def test_a_time_first_in_every_list_is_the_time():
    timed = advise_on_sample([[T + row, 20.1, 3] for row in range(20)], [b"pump"] * 20, "t")
    assert timed.text == "--values-from . --time-field 0 --ignore s0"
    assert advise_on_sample([[T, 1], [5, 1]], [b"pump"] * 2, "t").flags == {}
