"""What every long-running process sets up: a flag that signals raise, and one BLAS thread."""

import _thread
import signal
from importlib import import_module
from threading import Event

from threadpoolctl import threadpool_limits


def stop_on_signals() -> Event:
    """A flag that SIGTERM and Ctrl-C set, in place of an exception that could lose a batch. Main thread only."""
    stop = Event()

    def handle(number: int, frame: object) -> None:
        # The interrupted code may be inside stop.wait() and hold the lock that set() needs.
        _thread.start_new_thread(stop.set, ())

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop


def use_one_blas_thread() -> None:
    """For the rest of the process. On block-sized matrices, numpy's and SciPy's pools only get in each other's way."""
    import_module("scipy.linalg")  # only libraries that are loaded can be limited
    threadpool_limits(1, user_api="blas")
