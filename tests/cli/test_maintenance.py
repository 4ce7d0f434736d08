import io
import json
import re
import subprocess
from itertools import product

import numpy as np
import pytest

from tests.cli.running import on_terminal
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance import removing

STORE = ("--store", "plant.zsvd")
TIMES = np.datetime64("2026-03-01T00:00:00") + np.arange(6050)


@pytest.fixture
def plant(zoomsvd):
    with Store("plant.zsvd") as store:
        store.stream("pump").append(generated(6050, 30), TIMES)
        store.stream("walk").append(generated(2500, 4))
        yield store


def test_verify_counts_a_sound_store_and_names_damage(zoomsvd, plant, tmp_path):
    assert zoomsvd("verify", *STORE).out.startswith("The store is sound: 2 streams, 8,550 rows")
    assert zoomsvd("backup", "copy", *STORE).status == 0
    file = tmp_path / "copy" / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"zscore", b"zscord"))
    status, out, err = zoomsvd("verify", "--store", "copy")
    assert (status, "fails its checksum" in out, err.count("\n")) == (1, True, 1)
    assert "nothing was copied" in zoomsvd("backup", "again", "--store", "copy").err
    assert not (tmp_path / "again").exists()
    assert "is not a store" in zoomsvd("verify", "--store", ".").err
    status, out, _ = zoomsvd("verify", "--store", "copy", "--json")
    assert (status, "checksum" in json.loads(out)["problems"][0]) == (1, True)


def test_a_backup_of_an_open_store_answers_alike_and_never_overwrites(zoomsvd, plant):
    assert zoomsvd("backup", "a/copy", *STORE)[::2] == (0, "")
    with Store("a/copy", readonly=True) as copy:
        np.testing.assert_array_equal(copy["pump"].svd(k=3).U, plant["pump"].svd(k=3).U)
    assert "never overwrites" in zoomsvd("backup", "a/copy", *STORE).err


def test_prune_reads_the_time_as_each_stream_does(zoomsvd, plant):
    assert "row number in others" in zoomsvd("prune", "--before", 1_772_330_000, *STORE).err
    assert "row number" in zoomsvd("prune", "pump", "walk", "--before", "2026-03-02", *STORE).err
    assert plant["pump"].svd().n_rows == 6050

    out = zoomsvd("prune", "--before", TIMES[4500], *STORE).out
    assert out.startswith("pump: pruned 4,000 rows.\nwalk: left alone")
    with refused("pruned"):
        plant["pump"].svd()
    assert "widened" in zoomsvd("pca", "pump", "--start", TIMES[500], *STORE).out
    assert zoomsvd("prune", "walk", "--before", 1200, *STORE).out.startswith("walk: pruned 1,000 rows.")


@pytest.mark.parametrize(
    ("answer", "flags", "gone"), [("", (), False), ("n\n", (), False), ("y\n", (), True), ("", ("--yes",), True)]
)
def test_drop_needs_a_yes(zoomsvd, plant, monkeypatch, answer, flags, gone):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    outcome = zoomsvd("drop", "pump", *STORE, *flags)
    assert (outcome.status, "pump" in plant, "walk" in plant) == (int(not gone), not gone, True)
    assert ("--yes" in outcome.err) != gone


@pytest.mark.parametrize("line", ["verify", "backup copy", "prune --before now", "drop pump --yes"])
def test_a_wrong_path_creates_nothing(zoomsvd, tmp_path, line):
    outcome = zoomsvd(*line.split(), *STORE)
    assert (outcome.status, "there is no store" in outcome.err, list(tmp_path.iterdir())) == (1, True, [])


def records(store):
    with store._database.read() as snapshot:
        return {key: bytes(value) for key, value in snapshot.scan(b"")}


def test_a_dry_run_changes_nothing_and_foretells_the_real_one(zoomsvd, plant):
    plant.stream("wide", block_size=10).append(generated(205, 300), TIMES[:205])
    before, prune = records(plant), ("prune", "--before", TIMES[4500], *STORE)
    *lines, total = zoomsvd(*prune, "--dry-run").out.splitlines()
    assert zoomsvd("drop", "pump", "--dry-run", "--yes", *STORE).out == (
        "pump: 6,050 rows\nA dry run: nothing was dropped. It would drop pump and its 6,050 rows.\n"
    )
    assert records(plant) == before

    *real_lines, real_total = zoomsvd(*prune).out.splitlines()
    assert lines[0] == "pump: would prune 4,000 rows."
    assert [line.replace("would prune", "pruned") for line in lines] == real_lines
    assert total == f"A dry run: nothing was pruned. It would free {real_total.partition(' are free')[0]}."
    assert zoomsvd(*prune, "--dry-run").out.startswith("pump: would prune 0 rows.")


def test_a_time_that_one_stream_cannot_read_prunes_no_other(zoomsvd, plant, monkeypatch):
    monkeypatch.setattr(removing, "_BATCH_STREAMS", 1)
    plant.stream("seconds", time_unit="s").append([[1.0]], [5])
    before = records(plant)
    assert "years" in zoomsvd("prune", "pump", "seconds", "--before", 1_800_000_000_000, *STORE).err
    assert records(plant) == before


@pytest.mark.parametrize(
    ("flags", "how", "asks", "prunes"),
    [
        ((), {"typed": "\n"}, True, False),
        ((), {"typed": "y\n"}, True, True),
        (("--yes",), {}, False, True),
        ((), {"stdin": subprocess.DEVNULL}, False, True),
        ((), {"stderr": subprocess.DEVNULL}, False, True),
    ],
)
def test_prune_asks_only_someone_who_can_answer(plant, flags, how, asks, prunes):
    before = records(plant)
    status, shown, _ = on_terminal("prune", "--before", TIMES[4500], *STORE, *flags, **how)
    assert ("  pump: 4,000 rows\nPrune 4,000 rows of 1 stream for good" in shown) == asks
    assert ("pump: pruned 4,000 rows." if prunes else "error: nothing was pruned; answer y, or give --yes") in shown
    assert (status, records(plant) != before) == (int(not prunes), prunes)


def test_a_pattern_matches_as_its_regular_expression_would():
    def words(letters):
        return ["".join(word) for length in range(6) for word in product(letters, repeat=length)]

    for pattern, name in product(words("ab*"), words("ab")):
        assert removing.matches(pattern, name) == bool(re.fullmatch(pattern.replace("*", ".*"), name))
    assert not removing.matches("*a" * 500 + "*b", "a" * 100_000)  # would never end with backtracking
    assert [removing.matches("[a].?\\*", name) for name in ("[a].?\\\n", "a.x\\", "[A].?\\")] == [True, False, False]


def test_drop_by_pattern_shows_the_largest_and_takes_only_what_it_showed(zoomsvd, plant, monkeypatch):
    monkeypatch.setattr(removing, "_BATCH_STREAMS", 4)
    for number in range(12):
        plant.stream(f"p-{number}").append([[1.0]])
    assert zoomsvd("drop", "--match", "p*", "--dry-run", *STORE).out.count("\n") == 14
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    status, _, err = zoomsvd("drop", "--match", "p*", *STORE)
    assert (status, len(plant.streams())) == (1, 14)
    assert err.startswith("  pump: 6,050 rows\n  p-0: 1 row\n")
    assert "and 3 more, none larger; --dry-run lists all\nDelete 13 streams and their 6,062 rows for good?" in err

    def others_write_meanwhile(*_, **__):
        removing.drop_streams(plant._database, {"p-0": 2})
        for name in ("p-0", "p-new"):
            plant.stream(name)
        return True

    monkeypatch.setattr("click.confirm", others_write_meanwhile)
    assert zoomsvd("drop", "--match", "p-*", *STORE).out == "Dropped 12 streams and their 12 rows.\n"
    assert [info.name for info in plant.streams()] == ["p-0", "p-new", "pump", "walk"]
    assert zoomsvd("verify", *STORE).status == 0
    assert zoomsvd("drop", "--match", "p", "--yes", *STORE)[::2] == (
        1,
        "error: no stream matches 'p'; the pattern must fit the whole name\n",
    )
    assert "no stream 'p*'" in zoomsvd("drop", "p*", "--yes", *STORE).err


def test_a_batch_is_bounded_in_streams_in_rows_and_in_the_bytes_of_its_names():
    def sizes(name, n_rows, count):
        target = removing.Target(name, {0: removing.Held(name, 0, "time", n_rows)})
        return [len(batch) for batch in removing._batches([target] * count)]

    assert sizes("a", 1, 3000)[0] in (1999, 2000)
    assert (sizes("a", 400_000, 5), sizes("é" * 100_000, 1, 3), sizes("a", 10**9, 2)) == ([2, 2, 1], [2, 1], [1, 1])
