"""Starting and stopping a long-running process: signals, crashes, BLAS threads and closing a consumer."""

import _thread
import logging
import signal
import sys
import threading
from importlib import import_module

from confluent_kafka import Consumer
from threadpoolctl import threadpool_limits

from . import metrics

_CLOSE_SECONDS = 5.0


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


def close_consumer(consumer: Consumer) -> None:
    """Close a consumer, but wait at most five seconds for it.

    If its broker is away, librdkafka may wait minutes for an offset commit. No guarantee of ours depends on that
    commit, so the closing is left to a background thread.
    """
    closer = threading.Thread(target=consumer.close, name="zoomsvd-close", daemon=True)
    closer.start()
    closer.join(_CLOSE_SECONDS)
