"""What every long-running process sets up: a flag that signals raise, crashes in the log, and one BLAS thread."""

import _thread
import logging
import signal
import sys
import threading
from importlib import import_module

from threadpoolctl import threadpool_limits

from . import metrics


def stop_on_signals() -> threading.Event:
    """A flag that SIGTERM and Ctrl-C set, in place of an exception that could lose a batch. Main thread only."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        # The interrupted code may be inside stop.wait() and hold the lock that set() needs.
        _thread.start_new_thread(stop.set, ())

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop


def log_crashes() -> None:
    """An exception that nothing caught becomes one event, where Python would print many lines.

    If it has ended a thread, /health says so from then on.
    """
    log = logging.getLogger("zoomsvd")
    sys.excepthook = lambda kind, error, traceback: log.critical("crashed", exc_info=error)

    def thread_crashed(failure: threading.ExceptHookArgs) -> None:
        log.critical("a thread crashed", exc_info=failure.exc_value)
        metrics.thread_died(failure.thread.name if failure.thread else "of unknown name")

    threading.excepthook = thread_crashed


def use_one_blas_thread() -> None:
    """For the rest of the process. On block-sized matrices, numpy's and SciPy's pools only get in each other's way."""
    import_module("scipy.linalg")  # only libraries that are loaded can be limited
    threadpool_limits(1, user_api="blas")
