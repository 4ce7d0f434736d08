"""The table of operations: all that a Store, a Client or the request topic can be asked.

To add a query about a stream, write it in a file of its own and import it in `StreamQueries`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, Self, cast

from ..monitoring.roster import ALL_BASELINES
from ..queries.caveats import WarnedList
from ..queries.listing import PARTITIONS, STREAM_INFO, STREAMS, StreamInfo
from ..queries.operation import Arguments, Operation
from ..queries.pooling import POOL, SHARE, Pool
from ..storage.offsets import PartitionInfo
from .backend import Backend


class StreamQueries:
    """The queries about one stream, as methods. They are the same wherever the stream lives."""

    # The imports are inside the class on purpose: each adds a method here, and an entry to OPERATIONS.
    from ..monitoring.baseline_queries import baseline, baselines, drop_baseline, fit_baseline, watch
    from ..monitoring.check import check
    from ..monitoring.history import alerts
    from ..queries.changes import changes
    from ..queries.compare import compare
    from ..queries.describe import describe
    from ..queries.pca import pca
    from ..queries.reconstruct import reconstruct
    from ..queries.sensor_health import health
    from ..queries.similar import similar
    from ..queries.svd import svd
    from ..queries.timeline import timeline
    from ..queries.trend import trend

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend = backend
        self.name = name

    def _ask(self, operation: Operation, arguments: Arguments) -> Any:
        return self._backend.run(operation, {"stream": self.name, **arguments})


class StoreQueries(ABC):
    """What Store and Client share: the queries about a whole store, and closing at the end of a `with`."""

    _backend: Backend

    # Without this, Python would iterate by asking for the streams 0, 1, 2 and so on.
    __iter__ = None

    def streams(self) -> WarnedList[StreamInfo]:
        """Every stream, by name."""
        return cast(WarnedList[StreamInfo], self._backend.run(STREAMS, {}))

    def partitions(self) -> WarnedList[PartitionInfo]:
        """Every Kafka partition that has been read into the store, with its lag and what was rejected or lost."""
        return cast(WarnedList[PartitionInfo], self._backend.run(PARTITIONS, {}))

    def pool(self, streams: Iterable[str]) -> Pool:
        """Several streams' rows as one set, their sensors matched by name.

        >>> from zoomsvd_stream import Store
        >>> with Store(folder / "fleet.zsvd") as store:
        ...     store.stream("fan-1", sensors=["speed", "current"]).append([[1400, 3.0], [1420, 3.2]])
        ...     store.stream("fan-2", sensors=["current", "speed"]).append([[4.0, 1480], [4.2, 1500]])
        ...     store.pool(["fan-1", "fan-2"]).pca().mean_.round(6).tolist()
        [1450.0, 3.6]
        """
        return Pool(streams, partial(self._backend.run, POOL))

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


_STREAM_QUERIES = [method.operation for name, method in vars(StreamQueries).items() if not name.startswith("_")]

OPERATIONS = {
    operation.name: operation
    for operation in [STREAMS, STREAM_INFO, PARTITIONS, ALL_BASELINES, *_STREAM_QUERIES, POOL, SHARE]
}
