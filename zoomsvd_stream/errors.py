"""Exceptions, each with the stable code that also names it in replies."""

from typing import ClassVar


class ZoomSVDError(Exception):
    """Base of every error that this package raises on purpose.

    >>> UnknownStreamError("no stream 'pump-9'").code
    'unknown_stream'
    """

    code: ClassVar[str] = "internal"


class UnknownStreamError(ZoomSVDError, LookupError):
    """The store has no stream of that name."""

    code = "unknown_stream"


class EmptyRangeError(ZoomSVDError):
    """The range holds no rows, or no observed value."""

    code = "empty_range"


class BadRequestError(ZoomSVDError, ValueError):
    """An argument or setting cannot be used."""

    code = "bad_request"


class BadRowError(ZoomSVDError, ValueError):
    """Rows cannot be read or do not fit their stream. None of them was kept."""

    code = "bad_row"


class TooLargeError(ZoomSVDError):
    """A stated limit was passed."""

    code = "too_large"


class CorruptStoreError(ZoomSVDError):
    """The folder is damaged, of a newer format, or not a store."""

    code = "corrupt_store"


class StoreFullError(ZoomSVDError):
    """There is no room for the write. The store is intact, and the write can be repeated."""

    code = "store_full"


class OutOfMemoryError(StoreFullError, MemoryError):
    """LMDB ran out of memory. The store is intact, and a smaller write may fit. It keeps the code `store_full`."""


class PrunedError(ZoomSVDError):
    """The answer needs row factors that were pruned."""

    code = "pruned"


class NotReadyError(ZoomSVDError):
    """What is needed is not available yet; the same call may work later."""

    code = "not_ready"


class RequestTimeoutError(ZoomSVDError, TimeoutError):
    """No answer came in time."""

    code = "timeout"


_BY_CODE = {kind.code: kind for kind in ZoomSVDError.__subclasses__()}


def error_from_code(code: str, message: str) -> ZoomSVDError:
    """The exception that a reply's code stands for."""
    return _BY_CODE.get(code, ZoomSVDError)(message)
