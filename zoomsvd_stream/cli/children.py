"""Services as child processes that stop when their parent does, however it ends.

A child reads its job from standard input, which keeps passwords off its command line. The parent holds that pipe
open, so its end tells the child that the parent has gone.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from threading import Thread
from typing import Any, Self

from ..consumers.ingester import run_ingester
from ..consumers.service import stop_on_signals, use_one_blas_thread
from ..consumers.worker import run_worker
from ..errors import ZoomSVDError
from ..kafka.settings import Connection
from ..store import Store
from .terminal import set_up_output

GRACE_SECONDS = 30.0

log = logging.getLogger("zoomsvd")


class Children:
    """Runs each job, which takes the keyword `stop`, in a process of its own for the length of a `with` block."""

    def __init__(self, jobs: Mapping[str, Callable[..., object]]) -> None:
        self._jobs = jobs
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        for role, job in self._jobs.items():
            # In a session of its own, Ctrl-C reaches a child only through us, and never amid its imports.
            command = [sys.executable, "-P", "-m", __name__, role]
            process = self._processes[role] = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            assert process.stdin is not None
            pickle.dump((job, log.getEffectiveLevel()), process.stdin)
            process.stdin.flush()
            log.info("started the %s as process %d", role, process.pid)
        return self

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
            process.communicate()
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


def _follow_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os._exit(1)


def _run_child(role: str) -> None:
    stop = stop_on_signals()
    job, log_level = pickle.load(sys.stdin.buffer)
    Thread(target=_follow_parent, daemon=True).start()
    set_up_output(role, log_level)
    use_one_blas_thread()
    try:
        job(stop=stop)
    except (ZoomSVDError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _run_child(sys.argv[1])
