import pytest

from tests.cli.conftest import zoomsvd  # noqa: F401
from zoomsvd_stream.files import read_table


@pytest.fixture(params=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    """Reads some content as a file: in one chunk, and again with a chunk for every line or two."""
    if request.param == "in pieces":
        monkeypatch.setattr("zoomsvd_stream.files.text.BLOCK_CHARACTERS", 24)
        monkeypatch.setattr("zoomsvd_stream.files.table.CHUNK_VALUES", 8)

    def read(content, **choices):
        path = tmp_path / "rows"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **choices)

    return read
