"""Commits a batch a portion at a time, if the whole would cost too much for one commit or does not fit in memory."""

import numpy as np

from ...errors import NotReadyError, TooLargeError
from ...storage.offsets import InputPartition, PartitionProgress
from .apply import CommitResult, OffsetSpan, TooManyCellsError
from .commit import Committer

# A message that runs out of memory alone is to blame only if this much is free without it. Else the machine is.
_ROOM_FOR_ANY_WORK = 2**30  # more than sealing and merging the widest blocks takes
_ROOM_FOR_A_LARGE_MESSAGE = 2**27
_LARGE_MESSAGE_BYTES = 2**20  # Kafka's default limit


class BatchSplitter:
    """Hands a Committer as much of a batch as it can take: nearly always the whole."""

    def __init__(self, committer: Committer) -> None:
        self._committer = committer
        self._batch: list[OffsetSpan] = []
        self._remaining: list[OffsetSpan] = []
        self._progress: dict[InputPartition, PartitionProgress] = {}
        self._n_messages = 0  # to try in the next commit

    @property
    def is_done(self) -> bool:
        return not self._remaining

    def commit(self, batch: list[OffsetSpan]) -> CommitResult:
        """Commit the next portion. Give the same batch until `is_done`; the last result has all of its progress.

        A portion that costs too much is made smaller and tried again. After a success, the next may be twice as large.
        """
        if self.is_done or batch != self._batch:
            self._batch, self._remaining, self._progress, self._n_messages = list(batch), list(batch), {}, _count(batch)
        while True:
            portion, remaining = cut(self._remaining, self._n_messages)
            try:
                result = self._committer.commit(portion)
                break
            except TooManyCellsError as error:
                self._n_messages = max(error.n_fitting, 1)
                continue
            except MemoryError:
                self._n_messages = max(_count(portion) // 2, 1)
            if _count(portion) <= 1:  # out here, the traceback no longer holds the failed commit's memory
                self._remaining = _refused(portion) + remaining
        self._remaining, self._n_messages = remaining, 2 * self._n_messages
        self._progress |= result.progress
        result.progress = self._progress
        if self.is_done:
            self._batch = []
        return result


def _count(spans: list[OffsetSpan]) -> int:
    return sum(len(span.messages) for span in spans)


def cut(spans: list[OffsetSpan], n_messages: int) -> tuple[list[OffsetSpan], list[OffsetSpan]]:
    """The spans of the first so many messages, and the rest."""
    if n_messages >= _count(spans):
        return spans, []
    spans = [_part(span, span.start, span.end) for span in spans]  # a span may bring messages from beyond its ends
    for index, span in enumerate(spans):
        if n_messages < len(span.messages):
            middle = span.messages.offset(n_messages)
            head, tail = _part(span, span.start, middle), _part(span, middle, span.end)
            return [*spans[:index], head], [tail, *spans[index + 1 :]]
        n_messages -= len(span.messages)
    return spans, []


def _part(span: OffsetSpan, start: int, end: int) -> OffsetSpan:
    return span._replace(start=start, end=end, messages=span.messages.between(start, end))


def _refused(portion: list[OffsetSpan]) -> list[OffsetSpan]:
    """Mark for rejection the one message that ran out of memory. Raises NotReadyError if the machine is to blame."""
    if _count(portion) and not any(span.refusal for span in portion):
        size = sum(span.messages.size(0) for span in portion if len(span.messages))
        if _is_free(_ROOM_FOR_A_LARGE_MESSAGE if size > _LARGE_MESSAGE_BYTES else _ROOM_FOR_ANY_WORK):
            refusal = TooLargeError("storing this message alone takes more memory than the ingester has")
            return [span._replace(refusal=refusal) if len(span.messages) else span for span in portion]
    raise NotReadyError("there is too little memory to store even one message; give the ingester more")


def _is_free(n_bytes: int) -> bool:
    try:
        np.empty(n_bytes, np.uint8)  # never touched, so it costs nothing
    except MemoryError:
        return False
    return True
