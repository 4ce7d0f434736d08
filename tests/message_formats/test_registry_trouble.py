"""A registry that is down, guarded or flooded, and libraries that are missing. None of them may lose a message."""

import ssl
import sys
import threading
from collections import Counter
from contextlib import closing

import pytest

from tests.ingest.rebuilds import _letters_in_memory, rebuild  # noqa: F401
from tests.kafka.ingesting import causes
from tests.kafka.test_security import certificate
from tests.message_formats.protos import serialized
from tests.message_formats.readings import MS, flags, ingested, stored
from tests.message_formats.registry_server import Registry
from tests.message_formats.test_registry_formats import ROW, body
from zoomsvd_stream.consumers.ingest.formats import framing
from zoomsvd_stream.consumers.ingest.formats.registry import RegistryClient, check_url
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import BadRequestError, NotReadyError, ZoomSVDError
from zoomsvd_stream.storage.database import Database

SECRET = "horse/staple"
RIGHT = {"s": {0: {"temp": 1.5, "flow": 2}}}


def row(registry):
    return registry.prefix(ROW) + body(ROW, {"time": MS, "temp": 1.5, "flow": 2})


def assert_waits_until(site, mapping, mend, caplog, said):
    with site.ingester(mapping) as ingester:
        site.run_for(ingester, 3)
        assert (ingester.totals.messages, site.dead_letters(), caplog.text.count(said)) == (0, [], 1)
        mend()
        site.run_for(ingester, 3)
    assert (stored(site), site.dead_letters(), "horse" in caplog.text) == (RIGHT, [], False)


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ((503, {}), "answers HTTP 503"),
        ((429, {}), "answers HTTP 429"),
        ((404, b"<html>"), "answers HTTP 404; check its URL"),
        ((200, b"<html>"), "not a schema"),
    ],
)
def test_the_ingester_waits_for_a_registry_that_cannot_say(site, registry, caplog, answer, said):
    site.send([row(registry)])
    registry.answer = answer
    assert_waits_until(site, flags(registry), lambda: setattr(registry, "answer", None), caplog, said)


def test_an_address_that_is_down_is_named_without_its_password_and_another_is_tried(registry):
    down = Registry()
    down.close()
    url = down.url.replace("//", "//me:horse@")
    with pytest.raises(NotReadyError, match=f"registry at {down.url} cannot be reached"):
        RegistryClient(url).fetch(1)
    registry.prefix('"long"')
    assert RegistryClient(f"{url}, {registry.url}").fetch(1).text == '"long"'
    assert "horse" not in repr(MessageMapping(schema_registry=url))


@pytest.mark.parametrize("url", ["registry:8081", "file:///horse", "http://me:horse/x@host", "http://a:horse,b@c", ""])
def test_what_is_no_url_is_refused_without_being_shown(url):
    with pytest.raises(BadRequestError, match="must be a URL") as caught:
        check_url(url)
    assert "horse" not in str(caught.value)


@pytest.mark.parametrize(("name", "value"), [("LOGIN", f"me:{SECRET}"), ("TOKEN", SECRET)])
def test_a_wrong_login_is_waited_out_and_never_logged(site, registry, caplog, monkeypatch, name, value):
    site.send([row(registry)])
    registry.require_login(value)
    if name == "TOKEN":
        registry.authorization = f"Bearer {value}"
    monkeypatch.setenv(f"ZOOMSVD_REGISTRY_{name}", "me:wrong-horse")
    mend = lambda: monkeypatch.setenv(f"ZOOMSVD_REGISTRY_{name}", value)  # noqa: E731
    assert_waits_until(site, flags(registry), mend, caplog, "refuses the login (HTTP 401)")


def test_tls_with_both_certificates_and_a_login_in_the_url(site, tmp_path, caplog, monkeypatch):
    (trusted, own), (client, client_keys) = certificate(tmp_path, "registry"), certificate(tmp_path, "client")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=client)
    tls.load_cert_chain(own)
    tls.verify_mode = ssl.CERT_REQUIRED

    def mend():
        monkeypatch.setenv("ZOOMSVD_REGISTRY_CA", str(trusted))
        monkeypatch.setenv("ZOOMSVD_REGISTRY_CERT", str(client_keys))

    with closing(Registry(tls)) as registry:
        site.send([row(registry)])
        registry.require_login(f"me:{SECRET}")
        registry.url = registry.url.replace("//", "//me:horse%2Fstaple@")
        assert_waits_until(site, flags(registry), mend, caplog, "CERTIFICATE_VERIFY_FAILED")


def test_a_missing_library_is_named_and_waited_for(site, registry, caplog, monkeypatch):
    site.send([row(registry)])
    monkeypatch.setitem(sys.modules, "fastavro", None)
    assert_waits_until(site, flags(registry), monkeypatch.undo, caplog, 'pip install ".[avro]"')

    registry.prefix(serialized("units/motor.proto"), "PROTOBUF")
    monkeypatch.setitem(sys.modules, "google.protobuf", None)
    with pytest.raises(NotReadyError, match=r'pip install "\.\[protobuf\]"'):
        framing.schemas_at(registry.url).look_up(Counter([2]))


@pytest.fixture
def asked_while_writing(registry, monkeypatch):
    """For each request to the registry, whether a write transaction was open."""
    write, writing, seen = Database.write, threading.Lock(), []

    def noted(database, work):
        with writing:
            return write(database, work)

    monkeypatch.setattr(Database, "write", noted)
    registry.on_get = lambda: seen.append(writing.locked())
    return seen


def test_a_schema_is_fetched_once_and_never_inside_a_transaction(site, registry, asked_while_writing):
    site.send([row(registry), b"\0\0\0\0\x63junk"])
    assert ingested(site, flags(registry)) == RIGHT
    rebuild(site, "s", flags(registry))
    assert (stored(site), set(asked_while_writing)) == (RIGHT, {False})
    assert sum(path.endswith("/1") for path in registry.asked) == 1


def test_a_rebuild_asks_for_no_schema_while_it_swaps(site, registry, asked_while_writing):
    """Before each of the rebuild's transactions, an ingester stores a row whose schema this process has not seen."""
    site.send([row(registry)])
    site.backfill(mapping=flags(registry))
    added = []

    def ingest_with_a_new_schema():
        if len(added) < 8:
            added.append(len(added) + 1)
            schema = {**ROW, "name": f"Row{added[-1]}"}
            site.send([registry.prefix(schema) + body(schema, {"time": MS + 1000 * added[-1], "temp": 1.5})])
            site.backfill(mapping=flags(registry))
            framing.schemas_at.cache_clear()

    rebuild(site, "s", flags(registry), before_write=ingest_with_a_new_schema)
    assert (list(stored(site)["s"]), set(asked_while_writing)) == (list(range(9)), {False})


def test_an_unknown_id_is_a_dead_letter_only_until_it_is_registered(site, registry):
    message = b"\0\0\0\0\1" + body(ROW, {"time": MS, "temp": 1.5, "flow": 2})
    site.send([message])
    assert ingested(site, flags(registry)) == {}
    assert causes(site) == [
        f"Confluent's framing names the schema 1, but the registry at {registry.url} does not have it"
    ]
    site.send([row(registry)])
    assert ingested(site, flags(registry)) == RIGHT


def test_a_flood_of_unknown_ids_costs_few_requests_and_no_good_message(site, registry):
    site.send([*(b"\0" + (1000 + 7919 * number).to_bytes(4) for number in range(2000)), row(registry)])
    assert (ingested(site, flags(registry)), len(causes(site))) == (RIGHT, 2000)
    assert len(registry.asked) == 1 + framing.MAX_MISSES


def test_a_new_schema_is_found_though_junk_has_spent_the_misses(registry, monkeypatch):
    monkeypatch.setattr(framing, "MAX_MISSES", 3)
    registry.prefix(ROW)
    junk = Counter(dict.fromkeys(range(1000, 1200), 2))
    found = framing.SchemaCache(RegistryClient(registry.url)).look_up(junk + Counter([1]))
    assert (isinstance(found[1], ZoomSVDError), len(registry.asked)) == (False, 3 + 1)


def test_misses_come_back_with_time_and_a_new_schema_goes_before_known_junk(registry, monkeypatch):
    monkeypatch.setattr(framing, "MAX_MISSES", 3)
    now = 0.0
    cache = framing.SchemaCache(RegistryClient(registry.url), lambda: now)
    cache.look_up(Counter(range(1100, 1200)))
    registry.prefix(ROW)
    found = cache.look_up(Counter({1100: 50, 1101: 50, 1: 1}))
    assert (isinstance(found[1], ZoomSVDError), len(registry.asked)) == (False, 3 + 2)
    now += 2 / framing.MISSES_PER_SECOND
    cache.look_up(Counter(range(200, 300)))
    assert len(registry.asked) == 3 + 2 + 2
