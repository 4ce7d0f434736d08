"""Ways to ask a query as others would, without a broker: as a request, and of a stream on two partitions."""

import json
from contextlib import ExitStack, contextmanager, suppress

from zoomsvd_stream import Store
from zoomsvd_stream.budget import UNLIMITED, Budget, Cost
from zoomsvd_stream.consumers.cluster.routing.excerpt import Depth, Replay, TooShallowError, excerpt
from zoomsvd_stream.consumers.cluster.routing.joined import join
from zoomsvd_stream.protocol.messages import pack_result, unpack_request
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.compare import both_ranges


def as_request(store, op, **arguments):
    """The reply to a JSON request about the stream "pump", under a budget, so that its cost is estimated too."""
    entries = unpack_request(json.dumps({"stream": "pump", **arguments}).encode())
    result = store._backend.run(OPERATIONS[op], entries, Budget(Cost(60, 2**30, 2**30)))
    return json.loads(b"".join(pack_result(result, as_json=True)))


@contextmanager
def on_partitions(folder, sensors, rows, times, **settings):
    """Gives a function that asks two stores as a cluster does. They have the rows in turn, and opposite orders."""

    def ask(op, start=None, end=None, **arguments):
        reach = {"start": start, "end": end}
        for depth in Depth:
            parts = []
            for store in stores:
                with store._database.read() as snapshot:
                    parts.append(Replay(excerpt(snapshot, UNLIMITED, "pump", depth, **reach, max_bytes=2**28)))
            with suppress(TooShallowError):
                return OPERATIONS[op].compute(join("pump", parts, UNLIMITED), start=start, end=end, **arguments)
            if op == "compare":
                assert depth == Depth.SUMMARIES
                reach = both_ranges(join("pump", parts, UNLIMITED), reach | arguments)
        raise AssertionError(f"{op} reads more than its stream")

    with ExitStack() as stack:
        stores = [stack.enter_context(Store(folder / f"partition-{number}")) for number in range(2)]
        stores[0].stream("pump", sensors, **settings).append(rows[::2], times[::2])
        stores[1].stream("pump", sensors[::-1], **settings).append(rows[1::2, ::-1], times[1::2])
        yield ask
