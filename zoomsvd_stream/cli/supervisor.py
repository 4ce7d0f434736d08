"""Services as child processes that stop when their parent does, however it ends.

A child's standard input is a two-way pipe. Its job comes that way, which keeps passwords off its command line; then
requests for its metrics; and the pipe's end tells it that the parent has gone.
"""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection as PipeEnd
from pathlib import Path
from threading import Lock, Thread
from typing import Any, Self

from ..consumers.ingest.ingester import run_ingester
from ..consumers.runtime import metrics
from ..consumers.runtime.process import log_crashes, stop_on_signals, use_one_blas_thread
from ..consumers.worker.worker import run_worker
from ..errors import ZoomSVDError
from ..kafka.connection import Connection
from ..store import Store
from .output.terminal import logs_json, set_up_output

GRACE_SECONDS = 30.0
_REPORT_SECONDS = 2.0

log = logging.getLogger("zoomsvd")


class _Line:
    """The parent's end of a child's pipe."""

    def __init__(self, role: str, pipe: PipeEnd) -> None:
        self._role, self.pipe = role, pipe
        self._lock, self._asked = Lock(), False
        self._last = metrics.Report([], [])

    def report(self) -> metrics.Report:
        with self._lock, suppress(OSError, EOFError):
            if not self._asked:
                self.pipe.send(None)
                self._asked = True
            if self.pipe.poll(_REPORT_SECONDS):
                self._last, self._asked = metrics.Report(*self.pipe.recv()), False
                return self._last
        # Its counters stay as they were, for a dip would be taken for a restart.
        return metrics.Report(self._last.families, [f"the {self._role} does not answer"])


class Children:
    """Runs each job, which takes the keyword `stop`, in a process of its own for the length of a `with` block."""

    def __init__(self, jobs: Mapping[str, Callable[..., object]]) -> None:
        self._jobs = jobs
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._lines: list[_Line] = []

    def __enter__(self) -> Self:
        for role, job in self._jobs.items():
            # In a session of its own, Ctrl-C reaches a child only through us, and never amid its imports.
            command = [sys.executable, "-P", "-m", __name__, role]
            ours, theirs = Pipe()
            with theirs:
                process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
            ours.send((job, log.getEffectiveLevel(), logs_json()))
            self._processes[role] = process
            self._lines.append(_Line(role, ours))
            log.info("started the %s as process %d", role, process.pid)
        return self

    def reports(self) -> list[metrics.Report]:
        if len(self._lines) < len(self._jobs):
            return [metrics.Report([], ["the service is starting"])]
        return [line.report() for line in self._lines]

    def check(self) -> None:
        """Raise if a child has ended."""
        for role, process in self._processes.items():
            if process.poll() is not None:
                raise _ended(role, process.returncode)

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + GRACE_SECONDS
        for process in self._processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(deadline - time.monotonic())
            process.kill()
            process.wait()
        for line in self._lines:
            line.pipe.close()
        for role, process in self._processes.items():
            # SIGTERM itself ends a child that was still starting.
            if kind is None and process.returncode not in (0, -signal.SIGTERM):
                raise _ended(role, process.returncode)


def start_services(connection: Connection, store_path: Path, **ingesting: Any) -> Children:
    """An ingester, which also gets `ingesting`, and a worker."""
    Store(store_path).close()  # so that the worker finds it, and a wrong folder is refused once
    return Children(
        {
            "ingester": partial(run_ingester, connection, store_path=store_path, **ingesting),
            "worker": partial(run_worker, connection, store_path),
        }
    )


def _ended(role: str, status: int) -> ZoomSVDError:
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return ZoomSVDError(f"the {role} {how}; see its log above and start again, which loses nothing that was stored")


def _follow_parent(role: str, pipe: PipeEnd) -> None:
    with suppress(OSError, EOFError):
        while True:
            pipe.recv()
            pipe.send(metrics.report(role))
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os._exit(1)


def _run_child(role: str) -> None:
    stop = stop_on_signals()
    pipe = PipeEnd(0)
    job, log_level, as_json = pipe.recv()
    Thread(target=_follow_parent, args=(role, pipe), daemon=True).start()
    set_up_output(role, log_level, as_json)
    log_crashes()
    use_one_blas_thread()
    try:
        job(stop=stop)
    except (ZoomSVDError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _run_child(sys.argv[1])
