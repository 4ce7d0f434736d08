from contextlib import ExitStack, closing

import pytest

from tests.cluster.nodes import Cluster


@pytest.fixture
def new_cluster(connection, new_topic, tmp_path):
    """Makes a cluster with no node yet, and an input topic for each number of partitions."""
    with ExitStack() as stack:
        yield lambda *sizes: stack.enter_context(closing(Cluster(connection, list(map(new_topic, sizes)), tmp_path)))
