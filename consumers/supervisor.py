"""Runs the ingester and the worker as child processes, which stop when their parent does, however it ends.

A child's standard input is a two-way pipe to its parent, which has three uses:

1. The child's job is sent through it, which keeps passwords off the child's command line.
2. The parent asks through it for the child's metrics.
3. When it closes, the child knows that the parent has gone, even if the parent was killed.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection as PipeEnd
from pathlib import Path
from threading import Event, Lock, Thread
from typing import Any, Self

from ..errors import ZoomSVDError
from ..kafka.connection import Connection
from ..store import Store
from .ingest.ingester import run_ingester
from .runtime import metrics
from .runtime.logs import log, log_is_json, set_up_log
from .runtime.process import log_crashes, stop_on_signals, use_one_blas_thread
from .web.access import Access
from .worker.worker import run_worker

# How long a child may take to stop before it is killed, and to answer a request for its metrics.
_GRACE_SECONDS = 30.0
_REPORT_SECONDS = 2.0


class _Child:
    """A child process that runs `job`, and the parent's end of its pipe."""

    def __init__(self, role: str, job: Callable[..., object]) -> None:
        self.role = role
        self._lock, self._awaiting_report = Lock(), False
        self._last_report = metrics.Report([], [])
        self.pipe, childs_end = Pipe()
        # A session of its own keeps Ctrl-C from the child, which might still be importing. The parent stops it.
        with childs_end:
            command = [sys.executable, "-P", "-m", __name__, role]
            self.process = subprocess.Popen(command, stdin=childs_end.fileno(), start_new_session=True)
        self.pipe.send((job, log.getEffectiveLevel(), log_is_json()))
        log.info("started the %s as process %d", role, self.process.pid)

    def report(self) -> metrics.Report:
        """The child's metrics. If it does not answer in time, its last ones, with a complaint for /health."""
        with self._lock, suppress(OSError, EOFError):
            if not self._awaiting_report:
                self.pipe.send(None)
                self._awaiting_report = True
            if self.pipe.poll(_REPORT_SECONDS):
                self._last_report, self._awaiting_report = metrics.Report(*self.pipe.recv()), False
                return self._last_report
        # The old counters are repeated, because Prometheus would take a drop for a restart.
        return metrics.Report(self._last_report.families, [f"the {self.role} does not answer"])

    def exit_error(self) -> ZoomSVDError:
        """The error that says how this child ended."""
        status = self.process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return ZoomSVDError(f"the {self.role} {how}; see its log above, then start again: no stored row is lost")


class Supervisor:
    """Runs each job in a process of its own for the length of a `with` block.

    `jobs` maps a role, such as "worker", to a function that can be pickled. It is called with `stop=`, an Event.
    """

    def __init__(self, jobs: Mapping[str, Callable[..., object]]) -> None:
        self._jobs = jobs
        self._children: list[_Child] = []

    def __enter__(self) -> Self:
        self._children = [_Child(role, job) for role, job in self._jobs.items()]
        return self

    def reports(self) -> list[metrics.Report]:
        """Each child's metrics. Another thread may call this, even before the children have started."""
        return [child.report() for child in self._children] or [metrics.Report([], ["the service is starting"])]

    def check(self) -> None:
        """Raise if a child has ended."""
        for child in self._children:
            if child.process.poll() is not None:
                raise child.exit_error()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        """Ask the children to stop, and kill any that take too long. Raises if one did not stop cleanly."""
        for child in self._children:
            child.process.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(deadline - time.monotonic())
            child.process.kill()
            child.process.wait()
            child.pipe.close()
        for child in self._children:
            # A child that was still starting has no signal handler yet, so SIGTERM itself ends it. That is no failure.
            if kind is None and child.process.returncode not in (0, -signal.SIGTERM):
                raise child.exit_error()


def start_services(connection: Connection, store_path: Path, web: Access | None = None, **ingesting: Any) -> Supervisor:
    """A supervisor of an ingester, a worker and, with `web`, a web server. They start when it is entered.

    `ingesting` goes to the ingester.
    """
    Store(store_path).close()  # creates the store for the worker, and reports a bad folder once, not from both
    return Supervisor(
        {
            "ingester": partial(run_ingester, connection, store_path=store_path, **ingesting),
            "worker": partial(run_worker, connection, store_path),
            **_web_job(web, store_path, connection),
        }
    )


@contextmanager
def web_beside_node(web: Access | None, connection: Connection, stop: Event) -> Iterator[None]:
    """With `web`, runs a web server that asks the whole cluster. Its failure sets `stop`, and is raised."""

    def watch(supervisor: Supervisor) -> None:
        with suppress(ZoomSVDError):
            while not stop.wait(0.1):
                supervisor.check()
        stop.set()

    with Supervisor(_web_job(web, None, connection)) as supervisor:
        Thread(target=watch, args=(supervisor,), name="zoomsvd-web-watch", daemon=True).start()
        yield


def _web_job(web: Access | None, store_path: Path | None, connection: Connection) -> dict[str, Callable[..., object]]:
    if web is None:
        return {}
    from .web.server import run_web  # which needs an extra

    return {"web": partial(run_web, web, store_path, connection)}


def _answer_parent(role: str, pipe: PipeEnd) -> None:
    """In a child: send metrics on request until the pipe closes. Then stop this process, by force if need be."""
    with suppress(OSError, EOFError):
        while True:
            pipe.recv()
            pipe.send(metrics.report(role))
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_SECONDS)
    os._exit(1)


def _run_child(role: str) -> None:
    stop = stop_on_signals()
    pipe = PipeEnd(0)
    job, log_level, as_json = pipe.recv()
    Thread(target=_answer_parent, args=(role, pipe), daemon=True).start()
    set_up_log(role, log_level, as_json)
    log_crashes()
    use_one_blas_thread()
    try:
        job(stop=stop)
    except (ZoomSVDError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _run_child(sys.argv[1])
