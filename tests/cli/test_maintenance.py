import io
import json

import numpy as np
import pytest

from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream import Store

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
