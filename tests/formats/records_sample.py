"""One record of each kind, from writes that give the same bytes each time, but for rounding in the linear algebra.

`python -m tests.formats.records_sample VERSION` saves them as hex. Version 1's came from the release (commit 5b14cad),
through the first revision of this script, which has that release's imports.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from tests.old_blocks import svd_record
from zoomsvd_stream import Store
from zoomsvd_stream._ext.columns.codec import encode_columns
from zoomsvd_stream._ext.kernels.seal import pack
from zoomsvd_stream.consumers.ingest.birth_search import BirthSearch
from zoomsvd_stream.consumers.ingest.formats.births import Births, Device
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.codecs import mixed, mixed_writing
from zoomsvd_stream.factors.summary import HIGH, LOW
from zoomsvd_stream.maintenance import erasing
from zoomsvd_stream.monitoring import watching
from zoomsvd_stream.storage import catalog, erasures, offsets, rebuilds, schema
from zoomsvd_stream.storage.writer import Writer

FOLDER = Path(__file__).parent
START = 1_772_323_200  # 2026-03-01


def svd_block():
    """From given factors, so that no rounding enters."""
    values = np.asfortranarray(np.arange(12.0).reshape(4, 3))
    block = ExactBlock(np.array([5, 7, 11, 2**40]), values, np.arange(12).reshape(3, 4) == 6)
    return svd_record(block, values[:, :2] - 4, values[:3, 1:] * 9, values.T / 8, [[1.0, 0, 2, 0.5]])


def mixed_block():
    """Two factored sensors with a run, a constant, and a coded sensor with an error."""
    values = np.asfortranarray(np.arange(16.0).reshape(4, 4) * [1, 1, 0, 1])
    block = ExactBlock(np.array([5, 7, 11, 2**40]), values, np.arange(16).reshape(4, 4) == 6)
    table = np.zeros((2, 5), order="F")
    table[:, LOW], table[:, HIGH] = values[::3, :2]
    scores, loadings, runs = pack(values[:, :1] - 4), pack(values[:2, 1:2] * 9), np.array([[1.0, 1, 3, 0.5]])
    svd = mixed_writing.TruncatedSVD(1, scores, loadings, values[:2] / 8, table, runs)
    kinds = bytes([mixed.FACTORED, mixed.FACTORED, mixed.CONSTANT, mixed.CODED])
    columns, error = encode_columns(values[:, 3:], np.zeros(1)), mixed.Error(*np.eye(4)[[3, 3]] / 4)
    return mixed_writing.encode(block, kinds, svd, columns, error)


def write_format_2(store):
    """The sensors are constant within what is summarised, so that no rounding enters."""
    kept = store.stream("kept", ["a"], block_size=2, tolerance={"a": 0.5}, keep="30s", keep_summaries="40s")
    kept.append(np.full((70, 1), 1.25), START + np.arange(70))
    kept.erase(START + 61, START + 62)
    kept.rename_sensor("a", "b")
    kept.configure(missing=[-1])
    store.stream("sparse").append(np.where(np.eye(2, 40), 1, np.nan))
    store.stream("dropped").append([[1], [2]], [START, START + 1])
    store["dropped"].erase(None, START + 1, ["s0"])

    def leave_unfinished(transaction):
        definition = catalog.require(transaction, "kept")
        job = erasing.ErasureProgress(5, 6, [0], 1, 7, np.ones(1, bool))
        transaction.put(definition.prefix + schema.ERASE_JOB, schema.ERASE_JOB_VALUE.pack(job))
        hidden = rebuilds.begin(transaction, definition, "recipe")
        rebuilds.RebuildProgress("recipe", {("topic", 3): offsets.Intervals([2, 9])}, {"topic"}).save(
            transaction, hidden
        )
        erasures.keep_erasures(transaction, catalog.require(transaction, "dropped"))
        catalog.drop(transaction, "dropped")

    store._database.write(leave_unfinished)


def write_grid(store):
    """A sealed window, one that a late reading has reopened, and an open one; a counter, and a notice."""
    grid = store.stream("grid", ["a", "total"], block_size=8, tolerance=0, interval="1s", hold="2s", counters=["tot*"])
    seconds = np.array([0, 1, 2, 8, 9, 30])
    grid.append(np.c_[np.full(6, 1.5), 4 * seconds], START + seconds)
    grid.append([[2.5]], [START + 12], ["a"])
    store._database.write(lambda transaction: Writer(transaction).note("grid", "skipped", ["nested"], "The cure."))


def write_open_factor(store):
    """A sensor that is constant in the rows that are folded, so that their factor has no rounding in it."""
    store.stream("folded", ["a"]).append(np.repeat([1.5, 4.0], [128, 16])[:, None])


def write_births(store):
    def save(transaction):
        births = Births(transaction)
        births.add(Device("topic/group/node", "pump"), (START * 1000, START * 1000 - 5), 3, [("flow", 1, 10)])
        births.save(transaction)

    store._database.write(save)
    search = BirthSearch(store._database, mapping=None, metadata=None, open_reader=None, clock=None)
    search._searched_in(offsets.InputPartition("topic", 3, "id")).add(2, 30)
    store._database.write(search._save_searched)


def write(path):
    rows = np.sin(np.arange(200.0)[:, None] * [1, 2]).round(2)
    with Store(path) as store, patch("time.time_ns", lambda: (START + 1000) * 10**9):
        small = store.stream("small °C", ["a", "b"], block_size=4, energy=1, time_unit="ms", missing=[-999])
        small.append([[1, 5], [-1, -999], [1, 5], [-1, 5], [3, 4]], [10, 11, 13, 17, 18])
        small.append([[2, 2]], [3])  # late
        store.stream("wide", block_size=1, normalize="none").append(np.ones((1, 256)))
        counted, watched = store.stream("counted"), store.stream("watched")
        counted.append(rows)
        counted.fit_baseline("by row")
        watched.append(rows, START + np.arange(200))
        watched.fit_baseline("by time")
        watched.fit_baseline("rolling", where={"s0": (-0.99, None)}, rolling=True)
        watched.watch("by time", delay="2s", recovery="3s", silent="1h", stuck="5m")

        def ingest(transaction):
            definition = catalog.require(transaction, "watched")
            (watch,) = watching.watches(transaction, definition)
            watching.observe(transaction, definition, watch, (START + np.arange(200, 220)) * 10**9, rows[:20] + 50)
            scanned = offsets.Intervals([2, 30, 40, 500])
            offsets.save(transaction, offsets.PartitionProgress("topic", 3, "id", 1, scanned, 500, 600, 7, 8, 9))
            offsets.add_streams_fed(transaction, "topic", [0, 3])

        store._database.write(ingest)
        write_format_2(store)
        write_grid(store)
        write_births(store)
        write_open_factor(store)
    (path / "rows.csv").write_text("x,y\n1 kW,2\n3 kW,4\n")
    command = ["-P", "-m", "zoomsvd_stream", "import", path / "rows.csv", "--store", path, "--stream", "imported"]
    subprocess.run([sys.executable, *command], check=True, capture_output=True)
    with Store(path) as store, store._database.read() as snapshot:
        records = {key.hex(): value.hex() for key, value in snapshot.scan(b"")}
    return {"records": records, "svd_block": svd_block().hex(), "mixed_block": mixed_block().hex()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (FOLDER / f"v{sys.argv[1]}.records.json").write_text(json.dumps(write(Path(folder)), indent=0) + "\n")
