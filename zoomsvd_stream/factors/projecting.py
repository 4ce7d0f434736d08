"""Stitched-SVD over many blocks: in batches, and on several threads if it may."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from ..blas_threads import OneBlasThread
from ..types import Floats
from .block import Block, Projection
from .codecs.mixed import MixedBlock, project_together

_BATCH_VALUES = 500_000  # about half a millisecond of work
_MOST_THREADS = 4  # the calling thread reads and checks every block, and cannot feed more
_QUEUED = 2  # batches for each helping thread


class Projector:
    """Does what `Block.project` does, for each block that is added, by the time that `finish` returns."""

    def __init__(self, projection: Projection, n_threads: int) -> None:
        self._projection = projection
        self._batch: list[tuple[MixedBlock, int, int, Floats]] = []
        self._n_values = 0
        self._n_helpers = min(n_threads, _MOST_THREADS) - 1
        self._helpers: ThreadPoolExecutor | None = None
        self._handed_over: deque[Future[None]] = deque()

    def add(self, block: Block, start: int, stop: int, out: Floats) -> None:
        if not isinstance(block, MixedBlock):
            block.project(start, stop, self._projection, out)
            return
        self._batch.append((block, start, stop, out))
        self._n_values += block.n_rows * block.width
        if self._n_values >= _BATCH_VALUES:
            batch, self._batch, self._n_values = self._batch, [], 0
            if not self._hand_over(batch):
                project_together(batch, self._projection)

    def finish(self) -> None:
        project_together(self._batch, self._projection)
        self._batch = []
        while self._handed_over:
            self._handed_over.popleft().result()

    def _hand_over(self, batch: list[tuple[MixedBlock, int, int, Floats]]) -> bool:
        """Gives the batch to a helper, unless they are behind. So on a busy machine the caller does the work itself."""
        while self._handed_over and self._handed_over[0].done():
            self._handed_over.popleft().result()
        if len(self._handed_over) >= _QUEUED * self._n_helpers:
            return False
        self._helpers = self._helpers or ThreadPoolExecutor(self._n_helpers, "zoomsvd-svd")
        try:
            self._handed_over.append(self._helpers.submit(self._help, batch))
        except RuntimeError:  # no thread can start: the process is at its limit, or Python is shutting down
            self._helpers.shutdown()
            self._n_helpers = 0
            return False
        return True

    def _help(self, batch: list[tuple[MixedBlock, int, int, Floats]]) -> None:
        with OneBlasThread():
            project_together(batch, self._projection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._helpers:
            self._helpers.shutdown(cancel_futures=True)
