"""Upgrading the released format 1 to today's."""

import gzip
import json
import signal
import struct
import subprocess
import sys

import msgpack
import pytest

from tests.formats.sample import FOLDER, answers
from tests.formats.test_formats import assert_holds
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.backup import back_up
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import migrations, schema

RELEASED = gzip.decompress((FOLDER / "v1.mdb.gz").read_bytes())
KILLED_AFTER_PUTS = """
import itertools, os, signal, sys
from zoomsvd_stream import Store
from zoomsvd_stream.storage.transaction import Transaction

def put_and_die(*arguments, put=Transaction.put, count=itertools.count(1)):
    put(*arguments)
    if next(count) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

Transaction.put = put_and_die
Store(sys.argv[1])["counted"].append([1, 2, 3, 4])
"""


@pytest.fixture
def released(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "data.mdb").write_bytes(RELEASED)
    return tmp_path / "old"


def version_and_records(path):
    with Store(path, readonly=True) as store, store._database.read() as snapshot:
        assert_holds(answers(store), json.loads((FOLDER / "v1.json").read_text()))
        return migrations.stored_version(snapshot), {key: bytes(value) for key, value in snapshot.scan(b"")}


def upgrade(path):
    with Store(path) as store:
        store._database.write(lambda transaction: None)


@pytest.mark.parametrize("readonly", [True, False])
def test_reading_and_backing_up_change_nothing(released, readonly):
    with Store(released, readonly=readonly) as store:
        answers(store)
        store.stream("counted", block_size=100, keep="forever")
        back_up(store._database, released.parent / "backup")
    assert verify(released).problems == []
    assert (released / "data.mdb").read_bytes() == RELEASED
    assert version_and_records(released.parent / "backup") == version_and_records(released)


@pytest.mark.parametrize("n_puts", [1, 5, 10])  # the counters; half of the definitions; all, the version and a row
def test_a_kill_during_the_upgrade_leaves_the_old_store(released, n_puts):
    before = version_and_records(released)
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_PUTS, released, str(n_puts)], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert version_and_records(released) == before
    upgrade(released)
    assert (before[0], version_and_records(released)[0]) == (1, schema.FORMAT_VERSION)
    assert verify(released).problems == []


def test_the_upgrade_rewrites_just_what_stops_a_running_release(released):
    """The release passes the stored settings to its class as keywords, and unpacks the counters as 16 bytes."""
    _, before = version_and_records(released)
    upgrade(released)
    _, after = version_and_records(released)
    definitions = {key for key in before if key.startswith(schema.DEFINITIONS)}
    assert {key for key in before if before[key] != after[key]} == {b"format", b"counters", *definitions}
    assert all("tolerance" in msgpack.unpackb(after[key])["settings"] for key in definitions)
    assert len(after[b"counters"]) != struct.calcsize("<QQ")
