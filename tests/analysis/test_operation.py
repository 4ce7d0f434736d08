"""What the declaration of a query makes of its function."""

import inspect
from typing import NamedTuple

import pytest

from tests.datasets import generated
from zoomsvd_stream import Store, Stream
from zoomsvd_stream.budget import Cost
from zoomsvd_stream.protocol.messages import pack_result, unpack_reply
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.operation import query


class Peak(NamedTuple):
    sensor: str
    value: float


@pytest.mark.parametrize("name", [name for name in OPERATIONS if hasattr(Stream, name)])
def test_help_shows_a_query_as_a_method(name):
    parameters = inspect.signature(getattr(Stream, name)).parameters
    assert list(parameters) == ["self", *OPERATIONS[name].signature.parameters]


def test_a_result_type_in_quotes_is_rebuilt_from_a_reply():
    def _peak(context) -> "Peak":
        return Peak("flow", 2.0)

    operation = query(_peak, lambda context: Cost()).operation
    reply = b"".join(pack_result(operation.compute(None), as_json=False))
    assert unpack_reply(reply, operation.result_type) == Peak("flow", 2.0)


def test_a_list_can_be_plotted_although_its_sensors_came_from_an_iterator(tmp_path):
    with Store(tmp_path / "store") as store:
        stream = store.stream("pump", sensors=["a", "b", "c"], block_size=50)
        stream.append(generated(600, 3))
        stream.similar(0, 100, sensors=iter(["a", "c"])).plot(tmp_path / "similar.png")
    assert (tmp_path / "similar.png").read_bytes().startswith(b"\x89PNG")
