"""An empty store for tests, and what the examples in docstrings take as given."""

import pytest

from zoomsvd_stream import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "new" / "plant.zsvd") as store:
        yield store


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    folder = request.getfixturevalue("tmp_path")
    request.getfixturevalue("monkeypatch").chdir(folder)
    with Store(folder / "example.zsvd") as store:
        pump = store.stream("pump", sensors=["flow", "pressure"])
        pump.append([[9, 12], [12, 16], [3, 4]])
        doctest_namespace.update(folder=folder, pump=pump)
        yield
