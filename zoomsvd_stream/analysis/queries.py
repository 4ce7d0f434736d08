"""The queries that a stream answers, whether it is in a local store or behind Kafka."""

from abc import ABC, abstractmethod
from typing import Any

from .pca import pca
from .query import Query
from .reconstruct import reconstruct
from .svd import svd


class StreamQueries(ABC):
    @abstractmethod
    def _ask(self, query: Query, arguments: dict[str, Any]) -> Any: ...

    svd = svd
    pca = pca
    reconstruct = reconstruct
