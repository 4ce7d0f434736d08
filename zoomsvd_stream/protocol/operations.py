"""The queries that a stream answers, whether it is in a local store or behind Kafka."""

from abc import ABC, abstractmethod
from typing import Any

from ..monitoring.baseline_queries import baseline, baselines, drop_baseline, fit_baseline, watch
from ..monitoring.check import check
from ..queries.describe import describe
from ..queries.operation import Query
from ..queries.pca import pca
from ..queries.reconstruct import reconstruct
from ..queries.similar import similar
from ..queries.svd import svd
from ..queries.timeline import timeline


class StreamQueries(ABC):
    @abstractmethod
    def _ask(self, query: Query, arguments: dict[str, Any]) -> Any: ...

    svd = svd
    pca = pca
    reconstruct = reconstruct
    describe = describe
    timeline = timeline
    similar = similar
    fit_baseline = fit_baseline
    baseline = baseline
    baselines = baselines
    watch = watch
    drop_baseline = drop_baseline
    check = check
