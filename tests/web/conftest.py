import pytest

from tests.web import plant
from tests.web.serving import serving
from zoomsvd_stream import Store


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("web") / "store"


@pytest.fixture(scope="module")
def store(folder):
    with Store(folder) as opened:
        plant.fill(opened)
        yield opened


@pytest.fixture(scope="module")
def site(store, folder):
    with serving(folder) as running:
        yield running
