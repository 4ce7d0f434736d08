"""A store of every format version so far opens whole, answers as it did, and takes more rows."""

import gzip
import json

import numpy as np
import pytest

from tests import reference
from tests.formats.sample import FOLDER, answers, original_rows
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import catalog, imports
from zoomsvd_stream.storage.schema import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def version(request, tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((FOLDER / f"v{request.param}.mdb.gz").read_bytes()))
    return request.param


def assert_holds(found, expected, where="$"):
    """Later releases may add fields, and round differently."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value, f"{where}.{name}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert found == (pytest.approx(expected, rel=1e-9) if isinstance(expected, float) else expected), where


def test_it_is_sound_and_answers_as_it_did(version, tmp_path):
    assert verify(tmp_path).problems == []
    with Store(tmp_path, readonly=True) as store:
        assert_holds(answers(store), json.loads((FOLDER / f"v{version}.json").read_text()))
        with store._database.read() as snapshot:
            assert len(imports.all_progress(snapshot, catalog.require(snapshot, "imported"))) == 1


def test_it_takes_more_rows(version, tmp_path):
    rows = original_rows()
    with Store(tmp_path) as store:
        store["counted"].append(np.tile(rows, (2, 1)))
        answer = store["counted"].pca(k=4)
    reference.assert_within_bound(answer.singular_values_, 0, np.tile(rows, (3, 1)), center=True)
    assert verify(tmp_path).problems == []
