"""The time as the ingest loop sees it. Tests pass in a fake clock, so that they never have to wait."""

import time
from threading import Event


class SystemClock:
    monotonic = staticmethod(time.monotonic)
    time_ns = staticmethod(time.time_ns)
    sleep = staticmethod(time.sleep)
    wait = staticmethod(Event.wait)  # wait(event, seconds) is a sleep that ends early once the event is set


SYSTEM_CLOCK = SystemClock()
