import gzip
import zlib
from contextlib import closing

import pytest

from tests.ingest.marks import on_both
from tests.ingest.memory_kafka import MemoryConsumer, MemoryMetadata, MemorySite
from tests.ingest.rebuilds import _letters_in_memory, drop, rebuild  # noqa: F401
from tests.kafka.ingesting import causes, use_small_batches
from tests.message_formats.protos import sparkplug
from tests.message_formats.readings import MS, flags, ingested, stored, warning_codes
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.formats import births
from zoomsvd_stream.consumers.ingest.rereading import Rereader
from zoomsvd_stream.storage import schema

INT8, INT16, INT32, INT64, UINT16, UINT32, UINT64, FLOAT, DOUBLE, BOOLEAN, STRING, DATE_TIME = (
    *(1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12, 13),
)
TEMPLATE, DOUBLE_ARRAY = 19, 31
PUMP = "plant/edge/pump"


def topic_of(kind, device="pump"):
    return f"spBv1.0/plant/{kind}/edge" + (f"/{device}" if kind.startswith("D") else "")


def send(site, kind, second, *metrics, device="pump", sent_at=None, **options):
    stamp = MS + 1000 * (second if sent_at is None else sent_at)
    site.send([sparkplug(MS + 1000 * second, *metrics)], topic_of(kind, device), timestamp=stamp, **options)


def double(name=None, alias=None, value=0.0, **fields):
    return {"name": name, "alias": alias, "double_value": value, "datatype": DOUBLE if name else None, **fields}


def session(number):
    return {"name": "bdSeq", "datatype": INT64, "long_value": number}


def searching(site):
    """The options that let an ingester search the Kafka in memory."""
    if not isinstance(site, MemorySite):
        return {}
    doubles = {"consumer": MemoryConsumer(site.kafka), "metadata": MemoryMetadata(site.connection), "clock": site.clock}
    return {"open_rereader": lambda: Rereader(site.connection, **doubles)}


def test_types_as_different_libraries_write_them(site):
    written = {
        "a": (INT8, "int_value", 0xFF, -1),
        "b": (INT16, "int_value", 2**32 - 87, -87),
        "c": (INT16, "int_value", 2**16 - 87, -87),
        "d": (INT32, "int_value", 2**31, -(2**31)),
        "e": (INT64, "long_value", 2**64 - 5, -5),
        "f": (UINT32, "long_value", 4 * 10**9, 4e9),
        "g": (UINT32, "int_value", 4 * 10**9, 4e9),
        "h": (UINT64, "long_value", 2**63, 2.0**63),
        "i": (UINT16, "int_value", 65535, 65535),
        "j": (FLOAT, "float_value", 1.5, 1.5),
        "k": (BOOLEAN, "boolean_value", False, 0),
        "text": (STRING, "string_value", "12", None),
        "when": (DATE_TIME, "long_value", MS, None),
        "Device Control/Reboot": (BOOLEAN, "boolean_value", False, None),
    }
    metrics = [{"name": name, "datatype": kind, field: sent} for name, (kind, field, sent, _) in written.items()]
    send(site, "NBIRTH", 0, session(0), {"name": "Node Control/Rebirth", "datatype": BOOLEAN, "boolean_value": False})
    send(site, "DBIRTH", 0, *(metric | {"alias": alias} for alias, metric in enumerate(metrics)))
    send(site, "DCMD", 1, double("j", value=99))
    send(
        site, "DDATA", 1, *({"alias": alias, field: sent} for alias, (_, field, sent, _) in enumerate(written.values()))
    )
    right = {name: value for name, (*_, value) in written.items() if value is not None}
    assert (ingested(site), causes(site)) == ({PUMP: {0: right, 1: right}}, [])


def test_templates_own_times_quality_nulls_and_arrays(site):
    def motor(*members, **fields):
        return {"template_value": {"metrics": members, "template_ref": "Motor"}, **fields}

    definition = {
        "name": "Motor",
        "datatype": TEMPLATE,
        "template_value": {"metrics": [double("rpm")], "is_definition": 1},
    }
    torque = {"name": "torque", "datatype": INT16, "int_value": 1}
    wave = {"name": "wave", "datatype": DOUBLE_ARRAY, "bytes_value": bytes(16)}
    bad = {"keys": ["engUnit", "Quality"], "values": [{}, {"type": INT32, "int_value": 500}]}
    send(site, "NBIRTH", 0, definition)
    send(site, "DBIRTH", 0, double("temp", 1, 20), motor(torque, name="m", alias=2, datatype=TEMPLATE), wave)
    send(
        site,
        "DDATA",
        2,
        double(None, 1, 21, timestamp=MS + 1000),
        motor({"name": "torque", "int_value": 65535}, alias=2),
    )
    send(site, "DDATA", 3, {"alias": 1, "is_null": True})
    send(site, "DDATA", 4, double(None, 1, 99, properties=bad), motor({"name": "torque", "int_value": 3}, alias=2))
    rows = [(20, 1), (21, 1), (21, -1), (21, -1)]
    right = {second: {"temp": temp, "m/torque": torque} for second, (temp, torque) in enumerate(rows)}
    assert ingested(site) == {PUMP: right | {4: {"m/torque": 3}}}
    assert "skipped" in warning_codes(site, PUMP)


def test_the_topic_may_be_in_a_header_and_the_payload_compressed(site):
    def compressed(body):
        return sparkplug(MS, uuid="SPBV1.0_COMPRESSED", body=body)

    headers = [("qos", b"0"), ("mqtt.topic", topic_of("DDATA").encode())]
    values = [zlib.compress(sparkplug(MS, double("a", value=1))), gzip.compress(sparkplug(MS, double("b", value=2)))]
    site.send(map(compressed, [*values, zlib.compress(bytes(17 * 2**20)), values[0][:-6]]), None, headers=headers)
    site.send([sparkplug(MS, double("a", value=1))], "no topic")
    assert ingested(site) == {PUMP: {0: {"a": 1, "b": 2}}}
    wanted = ["unpacks to more than the limit", "cut short", "as Sparkplug B, if the key or a header is its MQTT topic"]
    assert [text for text, cause in zip(wanted, causes(site), strict=True) if text not in cause] == []


def test_what_needs_a_birth_is_never_guessed(site):
    send(site, "DDATA", 0, double(None, 1, 5))
    send(site, "DDATA", 0, {"name": "offset", "int_value": 65449})
    send(site, "DBIRTH", 1, double("temp", 1, 20))
    send(site, "DDATA", 2, double(None, 1, 21), double(None, 2, 5))
    send(site, "DDATA", 2, double(None, 1, 21), device="other")
    assert ingested(site) == {PUMP: {1: {"temp": 20}}}
    assert ["in no birth" in cause for cause in causes(site)] == [True] * 4


def swapping(site, birth_partition=0):
    """At its second birth the device swaps its aliases. Gives the right rows."""
    send(site, "DBIRTH", 0, double("temp", 1, 20), double("flow", 2, 3), partition=birth_partition)
    send(site, "DDATA", 1, double(None, 1, 21))
    send(site, "DBIRTH", 2, double("temp", 2, 22), double("flow", 1, 4), partition=birth_partition)
    send(site, "DDATA", 3, double(None, 1, 5))
    rows = [(20, 3), (21, 3), (22, 4), (22, 5)]
    return {PUMP: {second: {"temp": temp, "flow": flow} for second, (temp, flow) in enumerate(rows)}}


def test_aliases_outlive_a_restart_and_the_birth_in_kafka(site):
    right = swapping(site)
    assert ingested(site) == right
    site.delete_before(4)
    send(site, "DDATA", 4, double(None, 2, 23))
    assert ingested(site)[PUMP][4] == {"temp": 23, "flow": 5}


def test_a_rebuild_reads_each_message_by_its_own_birth(site):
    right = swapping(site)
    ingested(site)
    rebuild(site, PUMP, flags())
    assert stored(site) == right
    site.delete_before(3)  # Kafka now has only data, and the store both births
    rebuild(site, PUMP, flags())
    assert stored(site) == {PUMP: {3: {"flow": 5}}}


def test_a_dropped_stream_comes_back_with_the_interval_of_single_readings(site):
    swapping(site)
    site.backfill()
    before = stored(site)
    drop(site, PUMP)
    assert rebuild(site, PUMP).mapping.defaults.interval == 10**9
    assert stored(site) == before
    drop(site, PUMP)
    assert rebuild(site, PUMP, interval="none").mapping.defaults.interval is None


def test_live_rows_find_an_earlier_birth_and_a_backfill_beside_them_its_own(site):
    right = swapping(site)
    assert ingested(site, since=(MS + 3000) * 10**6, **searching(site)) == {PUMP: {3: {"flow": 5}}}
    ingested(site, since=(MS + 1000) * 10**6, until=(MS + 2000) * 10**6, **searching(site))
    assert stored(site)[PUMP][1] == {"temp": 21}
    assert (ingested(site, **searching(site)), causes(site)) == (right, [])


@on_both
def test_data_may_be_fetched_before_its_birth_in_another_partition(new_site, monkeypatch):
    use_small_batches(monkeypatch.setattr)
    site = new_site(2)
    right = swapping(site, birth_partition=1)
    assert (ingested(site, **searching(site)), causes(site)) == (right, [])


def test_a_search_outlasts_the_deletion_of_what_it_was_to_read(new_site, monkeypatch):
    site = new_site(2)
    right = swapping(site, birth_partition=1)[PUMP]
    start = MemoryConsumer.start

    def start_too_late(consumer, partition, offset):
        if consumer is not site.consumer:
            site.kafka.logs[site.topic, 1].delete_before(1)
        start(consumer, partition, offset)

    monkeypatch.setattr(MemoryConsumer, "start", start_too_late)
    assert ingested(site, since=(MS + 3000) * 10**6, **searching(site)) == {PUMP: {3: {"flow": right[3]["flow"]}}}


def test_a_device_whose_clock_is_set_back_keeps_its_latest_aliases(site):
    send(site, "DBIRTH", 0, double("temp", 1, 20))
    send(site, "DBIRTH", 9, double("flow", 1, 3))
    send(site, "DDATA", 5, double(None, 1, 4), sent_at=10)
    assert ingested(site)[PUMP][5] == {"temp": 20, "flow": 4}


@pytest.mark.parametrize(
    ("death", "alive"),
    [
        (("DDEATH", 2), {"pump": [0, 1, 4], "fan": [0, 1, 2, 3, 4]}),
        (("NDEATH", 0, session(7)), {"pump": [0, 1, 4], "fan": [0, 1, 4]}),  # a will has the time of connecting
        (("NDEATH", 0, session(6)), {"pump": [0, 1, 2, 3, 4], "fan": [0, 1, 2, 3, 4]}),  # of an earlier connection
    ],
)
def test_a_death_ends_the_hold(site, death, alive):
    send(site, "NBIRTH", 0, session(7))
    for device in alive:
        send(site, "DBIRTH", 0, double("temp", 1, 20), device=device)
    ingested(site)
    send(site, *death, sent_at=2)
    for device in alive:
        send(site, "DBIRTH", 4, double("temp", 1, 21), device=device)
    assert {stream.rpartition("/")[2]: list(rows) for stream, rows in ingested(site).items()} == alive


def test_old_births_are_forgotten_with_their_tables(site, monkeypatch):
    monkeypatch.setattr(births, "MAX_BIRTHS", 3)
    for second, alias in enumerate([1, 2, 3, 4, 4]):
        send(site, "DBIRTH", second, double("temp", alias))
        site.backfill()
    with closing(Store(site.path)) as store, store._database.read() as snapshot:
        assert len(list(snapshot.scan(schema.BIRTH_TABLE))) == 2
