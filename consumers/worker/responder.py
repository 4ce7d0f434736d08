"""The Kafka side of answering a request: its headers, its return address and its metrics. No Kafka client is used."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from ...errors import BadRequestError, ZoomSVDError
from ...kafka.envelope import MAX_WORK, TIMEOUT, ReturnAddress, seconds_in
from ...protocol.dispatch import Dispatcher, refusal
from ...protocol.encoding import Pieces
from ...protocol.tiers import HEAVY
from ..runtime import metrics

_STRAY_LOG_SECONDS = 10.0

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class Request:
    """A record of the request topic, not yet decoded."""

    value: bytes
    headers: Mapping[str, bytes]
    topic: str = ""
    read_at: float = field(default_factory=time.monotonic)

    def deadline(self) -> float:
        """When its sender stops waiting, at the latest, by `time.monotonic`. Infinity if it does not say."""
        return self.read_at + seconds_in(self.headers, TIMEOUT)


@dataclass(frozen=True)
class Reply:
    """An encoded answer, and where to send it. `envelope.cut` slices the pieces into Kafka records."""

    address: ReturnAddress
    pieces: Pieces


class Responder:
    """Turns a request's record into a reply, whatever the record holds."""

    def __init__(self, dispatcher: Dispatcher, replies_topic: str) -> None:
        self.dispatcher = dispatcher
        self._replies_topic = replies_topic
        self._stray_log_due = -math.inf

    def respond(self, request: Request, tier: int = HEAVY) -> Reply | int:
        """The reply, or the higher tier that the request turns out to need."""
        began = time.perf_counter()
        try:
            address = ReturnAddress.read(request.headers, self._replies_topic)
            deadline, max_work = request.deadline(), seconds_in(request.headers, MAX_WORK)
        except BadRequestError as error:
            return self.refuse(request, error)
        answer = self.dispatcher.answer(request.value, tier, deadline, max_work)
        if isinstance(answer, int):
            return answer
        if answer.error is None:
            metrics.answered(answer.op, time.perf_counter() - began)
        else:
            metrics.refused(answer.error)
        if answer.is_stray:
            self._report_stray(request, str(answer.error))
        return Reply(address, answer.pieces)

    def refuse(self, request: Request, error: ZoomSVDError, on_default_topic: bool = False) -> Reply:
        """An error reply. If the request's own address is invalid, it says that instead, on the default topic."""
        address = ReturnAddress.default(request.headers, self._replies_topic)
        if not on_default_topic:
            try:
                address = ReturnAddress.read(request.headers, self._replies_topic)
            except BadRequestError as fault:
                error = fault
        metrics.refused(error)
        return Reply(address, refusal(request.value, error).pieces)

    def _report_stray(self, request: Request, cause: str) -> None:
        """Whoever wrote a record that is no request will hardly read its error reply, so it is logged too."""
        metrics.STRAY.labels(request.topic).inc()
        if time.monotonic() >= self._stray_log_due:
            self._stray_log_due = time.monotonic() + _STRAY_LOG_SECONDS
            log.warning("skipped a record that is no request (%s): %r", cause, request.value[:60])
