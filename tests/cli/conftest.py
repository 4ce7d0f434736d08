import pytest

from tests.cli.running import in_process


@pytest.fixture
def zoomsvd(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, on an 80-column terminal."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    return lambda *arguments: in_process(capsys, arguments)
