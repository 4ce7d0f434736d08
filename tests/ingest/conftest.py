"""A site on the Kafka in memory, or on a broker for the tests that marks.py sends there."""

import pytest

from tests.ingest.memory_kafka import MemorySite
from tests.kafka.ingesting import Site
from zoomsvd_stream.consumers.ingest import reader


@pytest.fixture
def where():
    return "memory"


@pytest.fixture
def new_site(where, request, tmp_path, monkeypatch):
    def make(partitions=1):
        if where == "memory":
            return MemorySite(tmp_path / "store", partitions)
        monkeypatch.setattr(reader, "REFRESH_SECONDS", 0.2)
        topic = request.getfixturevalue("new_topic")(partitions, max_message_bytes=20_000_000)
        return Site(request.getfixturevalue("connection"), topic, tmp_path / "store")

    return make


@pytest.fixture
def site(new_site):
    return new_site()
