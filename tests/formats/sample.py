"""A small store with every kind of record, and what is asked of it.

`python -m tests.formats.sample` writes it in today's format. Do that once for a new format version: the files of a
released version never change, because every later release must open them.
"""

import gzip
import json
import tempfile
from pathlib import Path
from threading import Event

import msgpack
import numpy as np
import pandas as pd

from tests.cli.running import run
from tests.datasets import generated
from tests.formats.records_sample import write_births
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.backfill import run_backfill
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.maintenance.backup import back_up
from zoomsvd_stream.monitoring import watching
from zoomsvd_stream.protocol.encoding import to_plain
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.schema import FORMAT_VERSION

FOLDER = Path(__file__).parent
START = 1_772_323_200  # 2026-03-01


def original_rows():
    """Of the stream `counted`, by a formula, since a random generator may change."""
    row = np.arange(2150.0)[:, None]
    return np.sin(row / [7, 7, 31, 13]) * [1, 20, 0.1, 3] + np.cos(row * row * [1, 2, 3, 4]) / 10 + [0, 5, -1, 100]


def write(path, scratch):
    rng = np.random.default_rng(0)
    with Store(path) as store:
        plant = store.stream("plant °C", sensors=list("abcde"), block_size=100, missing=[-999])
        rows = generated(1850, 5, gaps=0.02)
        rows[905:995, 1], rows[::50, 2] = 0.1, -999
        plant.append(rows, START + np.cumsum(rng.integers(0, 4, len(rows))))
        plant.append(generated(150, 2, seed=1), START + 4000 + np.arange(150), ["c", "added"])
        plant.append(generated(130, 5, seed=2), START + rng.integers(-100, 900, 130))
        counted = store.stream("counted", block_size=100)
        counted.append(original_rows())
        counted.fit_baseline("normal", 1000, 2000)
        plant.fit_baseline("early", end=START + 2000)
        plant.watch("early")
        store.stream("lossless", block_size=8, energy=1).append(generated(20, 3, gaps=0.1))
        store.stream("raw", block_size=50, normalize="none", time_unit="ms").append(generated(120, 3), np.arange(120))
        store.stream("wide", block_size=2).append(rng.integers(0, 2, (19, 256)))
        write_format_2(store)
        write_grid(store)
        write_monitoring(store)
        for rows in np.split(original_rows()[:1050], 21):  # its open rows have a factor
            store.stream("folded", block_size=300).append(rows)
    pd.DataFrame(generated(30, 2), columns=["x", "y"]).assign(power="1.5 kW").to_csv(scratch / "rows.csv", index=False)
    assert run("import", scratch / "rows.csv", "--store", path, "--stream", "imported").status == 0
    assert run("prune", "counted", "--before", 950, "--store", path).status == 0
    with embedded_broker() as brokers:
        connection = Connection(brokers)
        producer = connection.producer()
        for value in [*({"time": START + n, "values": [n, n * n]} for n in range(5)), "no row"]:
            producer.produce("sensors", msgpack.packb(value), "fed", partition=0)
        producer.produce("sensors", json.dumps({"time": START, "a": 1, "inner": {"b": 2}}), "nested", partition=0)
        producer.flush(30)
        run_backfill(connection, ["sensors"], path, Event())


def mixed_rows():
    """Four sensors to factor, one with a wild reading; two with tolerances; a state, a counter and a constant."""
    rows, row = original_rows()[:1730], np.arange(1730)
    rows[1234, 1] = 9999
    return np.c_[rows, rows[:, 0] * 3, rows[:, 3].round(2), row // 70 % 3, row * row // 50, np.full(1730, 0.25)]


def write_format_2(store):
    names = [*"abcd", "near", "exact", "state", "counter", "constant"]
    mixed = store.stream("mixed", names, block_size=100, tolerance={"near": 0.05, "exact": 0})
    mixed.append(mixed_rows(), START + np.arange(1730))
    mixed.erase(START + 150, START + 420)
    mixed.erase(START + 950, START + 960, ["a", "near"])
    mixed.rename_sensor("near", "renamed")
    mixed.configure(missing=[-1000])
    kept = store.stream("kept", block_size=10, tolerance=0, keep="200s", keep_summaries="500s")
    kept.append(original_rows()[:900].round(2), START + np.arange(900))
    # Its blocks have no summaries, and its open rows are sparse.
    store.stream("held", block_size=60).append((np.arange(590)[:, None] + 7 * np.arange(50)) // 45 % 9 / 4)


def write_grid(store):
    """Windows that are sealed, reopened and open, of a sensor that is factored, one that is held, and a counter."""
    grid = store.stream("grid", block_size=50, interval="1s", hold="20s", counters=["bytes"])
    seconds = np.r_[0:260, 330:530]
    grid.append(np.c_[original_rows()[seconds, :3], seconds**2], START + seconds, [*"abc", "bytes"])
    grid.append(seconds[::15, None] % 7, START + seconds[::15], ["state"])
    grid.append([[9.5]], [START + 270], ["a"])
    store.stream("rates", counters=["*"]).append(np.arange(30.0)[:, None] ** 2, START + 2 * np.arange(30))


def write_monitoring(store):
    """A rolling baseline with a condition, a watch with rules, past alerts, and a Sparkplug birth."""
    rows, seconds = original_rows()[:1100], START + np.arange(1100)
    rows[1020:1040, 0] += 30
    watched = store.stream("watched", list("abcd"))
    watched.append(rows[:1000], seconds[:1000])
    watched.fit_baseline("rolling", where={"b": (-10, None)}, rolling=True)
    watched.watch("rolling", delay="2s", recovery="10s", stuck="5m")
    watched.append(rows[1000:], seconds[1000:])

    def score(transaction):
        definition = catalog.require(transaction, "watched")
        (watch,) = watching.watches(transaction, definition)
        watching.observe(transaction, definition, watch, seconds[1000:] * 10**9, rows[1000:])

    store._database.write(score)
    write_births(store)


def format_2_answers(store):
    mixed = store["mixed"]
    return {
        "erased": mixed.pca(START + 120, START + 955, k=3),
        "rows": [mixed.reconstruct(START + start, START + start + 12) for start in (145, 945, 1230)],
        "U": mixed.svd(START + 1190, START + 1240, k=2).U,
        "kept": store["kept"].svd(k=2, start=START + 850).U,
        "held": [store["held"].pca(30, 580, k=2), store["held"].reconstruct(535, 545)],
        "grid": [store["grid"].reconstruct(START + start, START + start + 25) for start in (90, 265, 505)],
        "folded": store["folded"].pca(k=2),
        "rates": store["rates"].reconstruct(),
        "notice": [(warning.code, warning.sensors) for warning in store["nested"].describe().warnings],
        "rolling": store["watched"].baselines(),
        "alerts": store["watched"].alerts(),
    }


def answers(store):
    plant, counted, cut = store["plant °C"], store["counted"], (START + 250, START + 4100)
    return to_plain(
        {
            "streams": store.streams(),
            "partitions": store.partitions(),
            "pca": {info.name: store[info.name].pca(k=1, sensors=info.sensors[:6]) for info in store.streams()},
            "cut": plant.pca(*cut, scale=True),
            "constant": plant.pca(START + 1430, START + 1470, k=2),
            "stored": plant.svd(*cut, k=2, center=True).s,
            "U": plant.svd(START + 590, START + 650, k=2).U,
            "rows": plant.reconstruct(START + 4090, START + 4110),
            "lossless": store["lossless"].reconstruct(),
            "raw": store["raw"].reconstruct(45, 55),
            "wide": store["wide"].svd(1, 18, k=3).s,
            "widened": counted.pca(150, 2125),
            "baselines": counted.baselines() + plant.baselines(),
            "t2": counted.baseline("normal").score(original_rows()[:10]).t2,
            "format 2": format_2_answers(store) if "mixed" in store else None,
        }
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        write(scratch / "store", scratch)
        with Store(scratch / "store") as written:
            back_up(written._database, scratch / "copy")
            (FOLDER / f"v{FORMAT_VERSION}.json").write_text(json.dumps(answers(written)) + "\n")
        data = (scratch / "copy" / "data.mdb").read_bytes()
        (FOLDER / f"v{FORMAT_VERSION}.mdb.gz").write_bytes(gzip.compress(data, mtime=0))
