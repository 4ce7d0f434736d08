from contextlib import closing

import pytest

from tests.ingest.conftest import new_site, site, where  # noqa: F401
from tests.message_formats.registry_server import Registry


@pytest.fixture
def registry():
    with closing(Registry()) as running:
        yield running
