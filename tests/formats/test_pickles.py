"""Results that a user pickled under the first release."""

import gzip
import pickle

from numpy.testing import assert_allclose

from tests.formats.pickles_sample import FILE, ROWS, results


def test_they_load_and_work(store):
    old, new = pickle.loads(gzip.decompress(FILE.read_bytes())), results(store)
    assert {name: type(each) for name, each in old.items()} == {name: type(each) for name, each in new.items()}
    assert all(map(repr, old.values()))
    assert_allclose(old["pca"].transform(ROWS), new["pca"].transform(ROWS), atol=1e-9)
    assert_allclose(old["baseline"].score(ROWS).t2, new["baseline"].score(ROWS).t2, rtol=1e-9)
    assert_allclose(old["incremental"].svd()[1], new["incremental"].svd()[1], rtol=1e-12)
    assert_allclose(old["reconstruct"][1], ROWS[:20])
    for name in ("describe", "timeline", "scores", "check"):
        assert old[name].to_frame().shape == new[name].to_frame().shape
