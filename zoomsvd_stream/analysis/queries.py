"""The queries that a stream answers, whether it is in a local store or behind Kafka."""

from abc import ABC, abstractmethod
from typing import Any

from .baselines import baseline, baselines, drop_baseline, fit_baseline, watch
from .check import check
from .describe import describe
from .pca import pca
from .query import Query
from .reconstruct import reconstruct
from .similar import similar
from .svd import svd
from .timeline import timeline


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
