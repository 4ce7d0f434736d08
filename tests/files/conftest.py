import pytest

from tests.cli.conftest import zoomsvd  # noqa: F401
from tests.files.tables import content
from zoomsvd_stream.files import read_table


@pytest.fixture(params=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    """Reads some content as a file: in one chunk, and again with a chunk for every line or two.

    Each file is then read by its plan alone, which must give the same table.
    """
    if request.param == "in pieces":
        monkeypatch.setattr("zoomsvd_stream.files.formats.delimited.BLOCK_CHARACTERS", 24)
        monkeypatch.setattr("zoomsvd_stream.files.table.CHUNK_VALUES", 8)

    def read(data, max_values=None, **choices):
        path = tmp_path / "rows"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        table = read_table(path, max_values=max_values, **choices)
        assert content(read_table(path, table.plan, max_values=max_values)) == content(table)
        return table

    return read
