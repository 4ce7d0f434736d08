"""A store under damage, a full disk, a small map, killed processes and other programs' files."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import lmdb
import numpy as np
import pytest

from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream import Store, ZoomSVDError
from zoomsvd_stream.maintenance.backup import back_up
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import database, schema

PRELUDE = """
import os, sys, time, numpy as np
from zoomsvd_stream import Store, ZoomSVDError
from zoomsvd_stream.storage.database import Database
path = sys.argv[1]
def small_store():
    store = Store.__new__(Store)
    store._database, store._unsettled = Database(path, map_size=1 << 16), set()
    return store
"""


@pytest.fixture
def start(tmp_path):
    """Starts Python on some code, with the store's folder as `path`."""
    children = []

    def start(code, *before):
        command = [*before, sys.executable, "-c", PRELUDE + textwrap.dedent(code), str(tmp_path)]
        children.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()


def output(child):
    text, _ = child.communicate(timeout=120)
    assert child.returncode == 0
    return text.strip()


@pytest.fixture
def filled(tmp_path):
    """A closed store with parents, late rows, gaps and open rows, and no free pages."""
    with Store(tmp_path / "first") as store:
        stream = store.stream("s", block_size=100, time_unit="ns")
        stream.append(generated(1750, 8, gaps=0.02), np.arange(1000, 2750))
        stream.append(generated(150, 8, seed=1), np.arange(150))
        back_up(store._database, tmp_path / "store")
    return tmp_path / "store"


def answers(path):
    with Store(path, readonly=True) as store:
        stream = store["s"]
        return [stream.pca(1050, 2720).singular_values_, stream.svd(20, k=3).U, stream.reconstruct().rows]


def test_a_flipped_byte_in_any_value_never_gives_a_wrong_answer(filled):
    expected, original = answers(filled), (filled / "data.mdb").read_bytes()
    with lmdb.open(str(filled), readonly=True) as raw, raw.begin() as transaction:
        values = [value for _, value in transaction.cursor()]
    rng, noticed = np.random.default_rng(0), 0
    for value in values:
        for inside in (0, int(rng.integers(len(value))), len(value) - 1):
            broken = bytearray(original)
            broken[original.index(value) + inside] ^= 1 << int(rng.integers(8))
            (filled / "data.mdb").write_bytes(broken)
            try:
                found = answers(filled)
            except ZoomSVDError as error:
                noticed += {"corrupt_store": 1}[error.code]
            else:  # a value that these queries do not read
                np.testing.assert_equal(found, expected)
    assert noticed > 2 * len(values)


def test_verify_passes_a_sound_store_and_counts_it(filled):
    steps = []
    report = verify(filled, lambda *step: steps.append(step))
    assert (report.problems, report.n_streams, report.n_rows, steps[-1]) == ([], 1, 1900, (1900, 1900))


def flip_a_value(data):
    data[:] = data.replace(b"zscore", b"zscord")  # a page may also hold a dead copy


def truncate(data):
    del data[len(data) // 2 :]


def spoil_the_last_page(data):
    data[-4096:] = b"\xff" * 4096


def zero_the_headers(data):
    data[:8192] = bytes(8192)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(flip_a_value, "checksum"), (truncate, "cut short"), (spoil_the_last_page, "pages"), (zero_the_headers, "pages")],
)
def test_verify_reports_damage_and_survives_it(filled, damage, cause):
    data = bytearray((filled / "data.mdb").read_bytes())
    damage(data)
    (filled / "data.mdb").write_bytes(data)
    assert cause in verify(filled).problems[0]


@pytest.mark.parametrize(
    "part", [schema.FACTOR_TAPE, schema.SUMMARY_TAPE, schema.INDEX, schema.OPEN_ROWS, schema.CARRY]
)
def test_a_lost_record_is_damage(filled, part):
    with Store(filled) as store:
        store._database.write(lambda transaction: transaction.delete_all(schema.stream_prefix(0) + part))
    with refused("corrupt_store"):
        answers(filled)
    assert "the stream 's'" in verify(filled).problems[0]


def test_verify_names_a_wrong_path(tmp_path):
    with refused("bad_request", "no store at"):
        verify(tmp_path / "typo")


def newer_store(folder):
    with Store(folder) as store:
        version = (schema.FORMAT_VERSION + 1).to_bytes(4, "little")
        store._database.write(lambda transaction: transaction.put(schema.FORMAT, version))


def other_lmdb(folder):
    with lmdb.open(str(folder)) as environment, environment.begin(write=True) as transaction:
        transaction.put(b"theirs", b"1")
    (folder / "lock.mdb").unlink()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (newer_store, "upgrade"),
        (other_lmdb, "another program"),
        (lambda folder: (folder / "notes.txt").write_text("mine"), "other files"),
        (lambda folder: (folder / "data.mdb").write_bytes(b"x" * 9000), "not LMDB"),
    ],
)
def test_what_is_not_our_store_is_refused_untouched(tmp_path, make, cause):
    def contents():
        return {file.name: file.name == "lock.mdb" or file.read_bytes() for file in tmp_path.iterdir()}

    make(tmp_path)
    before = contents()
    with refused("corrupt_store", cause):
        Store(tmp_path)
    assert contents() == before


def test_a_full_disk_keeps_the_store_whole_and_work_goes_on(start, tmp_path):
    child = start("""
        import resource
        stream, rng, kept = Store(path).stream("s"), np.random.default_rng(0), 0
        resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, resource.RLIM_INFINITY))
        try:
            for _ in range(1000):
                stream.append(rng.normal(size=(700, 20)))
                kept += 700
        except ZoomSVDError as error:
            print(error.code, stream.pca().n_rows == kept)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        stream.append(rng.normal(size=(700, 20)))
        print(stream.pca().n_rows == kept + 700)
    """)
    assert output(child).split() == ["store_full", "True", "True"]
    assert verify(tmp_path).problems == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory against RLIMIT_DATA")
def test_a_write_that_lmdb_has_no_memory_for_is_a_memory_error_and_store_full(start, tmp_path):
    child = start("""
        import re, resource
        store = Store(path)
        stream = store.stream("s")
        stream.append(np.ones((5, 2)))
        def fill(transaction):
            for number in range(2000):
                transaction.put(b"x%d" % number, bytes(100_000))
        in_use = 1024 * int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1])
        resource.setrlimit(resource.RLIMIT_DATA, (in_use + 30 * 2**20, resource.RLIM_INFINITY))
        try:
            Database(path).write(fill)
        except ZoomSVDError as error:
            print(error.code, isinstance(error, MemoryError), "too little memory" in str(error))
        resource.setrlimit(resource.RLIMIT_DATA, (resource.RLIM_INFINITY,) * 2)  # or OpenBLAS waits for its buffers
        stream.append(np.ones((5, 2)))
        print(stream.describe().n_rows)
    """)
    assert output(child).split() == ["store_full", "True", "True", "10"]
    assert verify(tmp_path).problems == []


def test_two_processes_append_to_a_small_map_while_a_third_queries(start, tmp_path):
    reader = start("""
        from concurrent.futures import ThreadPoolExecutor
        stream = small_store().stream("s", energy=1, block_size=300)
        stream.append(np.zeros((1, 30)))
        print(flush=True)
        def watch(_):
            seen, deadline = 0, time.monotonic() + 100
            while seen < 40_001 and time.monotonic() < deadline:
                before, seen = seen, stream.svd(k=1).n_rows
                assert seen >= before and seen % 500 == 1
            return seen
        print(*ThreadPoolExecutor().map(watch, range(2)))
    """)
    reader.stdout.readline()
    code = "stream = small_store()['s']\nfor i in range(40): stream.append(np.arange(15000.).reshape(500, 30) + {})"
    for writer in [start(code.format(offset)) for offset in (0, 0.5)]:
        output(writer)
    assert output(reader) == "40001 40001"
    with Store(tmp_path) as store:
        values, counts = np.unique(store["s"].reconstruct(1).rows, return_counts=True)
    np.testing.assert_array_equal(values, np.arange(30_000) / 2)
    assert set(counts) == {40}


def test_threads_share_a_store_that_grows(tmp_path):
    small = database.Database(tmp_path, map_size=1 << 16)

    def work(number):
        with Store(tmp_path) as store:
            for count in range(1, 16):
                stream = store.stream(f"s{number}", energy=1)
                stream.append(generated(400, 10))
                assert stream.svd(k=1).n_rows == 400 * count

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert small.size_bytes() > 16 << 16
    small.close()


def test_a_commit_that_doubles_the_store_does_not_have_to_start_again(tmp_path):
    small, tries = database.Database(tmp_path, map_size=1 << 20), []

    def work(doublings, transaction):
        tries.append(doublings)
        transaction.put(b"filler %d" % doublings, bytes(2**18 << doublings))

    for doublings in range(6):
        small.write(partial(work, doublings))
    small.close()
    assert tries == list(range(6))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_map_that_may_not_grow_is_used_up_and_the_store_stays_open(start):
    child = start("""
        import resource
        MIB, database = 2**20, Database(path, map_size=32 * 2**20)

        def write(key, n_mib):
            def fill(transaction):
                for number in range(n_mib):
                    transaction.put(key + bytes([number]), bytes(MIB))
            try:
                database.write(fill)
            except ZoomSVDError as error:
                print(error.code, "ulimit -v" in str(error))
            with database.read() as snapshot:
                print(len(list(snapshot.scan(b"filler"))))

        write(b"filler a", 20)
        in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + 24 * MIB, resource.RLIM_INFINITY))
        write(b"filler b", 8)
        write(b"filler c", 8)
        resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
        write(b"filler c", 8)
    """)
    assert output(child).splitlines() == ["20", "28", "store_full True", "28", "36"]


def test_a_killed_writer_leaves_whole_appends(start, tmp_path):
    for round_ in range(3):
        child = start("""
            stream = Store(path).stream("s", block_size=64)
            for _ in range(100_000):
                stream.append(np.random.default_rng().normal(size=(150, 6)))
                print(flush=True)
        """)
        for _ in range(5 + round_):
            child.stdout.readline()
        child.send_signal(signal.SIGKILL)
        child.wait()
    report = verify(tmp_path)
    assert (report.problems, report.n_rows % 150) == ([], 0)
    assert report.n_rows >= 18 * 150


def test_a_killed_reader_does_not_make_the_file_grow(start, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_READER_CHECK_SECONDS", 0)
    with Store(tmp_path) as store:
        stream = store.stream("s", block_size=50)
        reader = start("with Database(path).read():\n    print(flush=True)\n    input()")
        reader.stdout.readline()
        reader.kill()
        reader.wait()
        for _ in range(400):
            stream.append([[1.0, 2.0]])
        assert store._database.size_bytes() < 200_000  # with the dead reader's snapshot kept, over 3 MB


def test_backup_and_verify_work_beside_a_writer(start, tmp_path, tmp_path_factory):
    writer = start("""
        stream = small_store().stream("s", block_size=64)
        for i in range(20_000):
            stream.append(np.random.default_rng().normal(size=(150, 6)))
            i == 20 and print(flush=True)
    """)
    writer.stdout.readline()
    copy = tmp_path_factory.mktemp("backup")
    with Store(tmp_path, readonly=True) as store:
        back_up(store._database, copy)
        with refused("bad_request", "never overwrites"):
            back_up(store._database, copy)
    for report in (verify(tmp_path), verify(copy)):
        assert (report.problems, report.n_rows % 150) == ([], 0)
        assert report.n_rows >= 3000


def test_two_containers_with_one_process_id_are_told_the_cure(start, tmp_path):
    container = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"], check=False).returncode:
        pytest.skip("needs PID namespaces")
    code = """
        try:
            store = Store(path)
            print(os.getpid(), "opened", flush=True)
        except ZoomSVDError as error:
            print(error, flush=True)
        input()
    """
    assert start(code, *container).stdout.readline() == "1 opened\n"
    assert "share a PID namespace" in start(code, *container).stdout.readline()


def test_a_forked_child_is_told_not_to_use_its_parents_store(start):
    child = start("""
        stream = Store(path).stream("s")
        stream.append([[1.0]])
        if not os.fork():
            for use in (stream.pca, lambda: Store(path)):
                try:
                    use()
                except ZoomSVDError as error:
                    print("spawn" in str(error), flush=True)
            os._exit(0)
        os.wait()
        print(stream.pca().n_rows)
    """)
    assert output(child).split() == ["True", "True", "1"]


def test_a_backup_opens_with_the_same_answers(filled):
    assert os.listdir(filled) == ["data.mdb"]
    np.testing.assert_equal(answers(filled), answers(filled.parent / "first"))
