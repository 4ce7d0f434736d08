"""Nothing writes to a cluster's stores behind the changelog's back."""

from tests.helpers import refused
from zoomsvd_stream import Store
from zoomsvd_stream.storage.database import NODE_FILE
from zoomsvd_stream.storage.schema import POSITION


def test_a_partitions_store_is_read_but_not_written(store):
    stream = store.stream("s")
    stream.append([[1.0], [3.0]])
    store._database.write(lambda transaction: transaction.put(POSITION, b"any"))
    with refused("bad_request", "only its node writes"):
        stream.append([[5.0]])
    assert stream.pca().n_rows == 2


def test_a_nodes_folder_is_not_taken_for_a_store(tmp_path):
    (tmp_path / NODE_FILE).touch()
    with refused("bad_request", "belongs to a cluster's node"):
        Store(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [NODE_FILE]
