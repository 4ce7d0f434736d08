"""Ways to run the command, and files to give it."""

import logging
import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from zoomsvd_stream.cli import main

COMMAND = [sys.executable, "-m", "zoomsvd_stream"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def in_process(capsys, arguments):
    log = logging.getLogger("zoomsvd")
    handlers, level, hooks = log.handlers, log.level, (sys.excepthook, threading.excepthook)
    try:
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
    finally:
        log.handlers = handlers
        log.setLevel(level)
        sys.excepthook, threading.excepthook = hooks
    return Outcome(ended.value.code, *capsys.readouterr())


def run(*arguments, **environment):
    """To its end. The pipes close only once every process that it started has gone too."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=120,
        env={**os.environ, "COLUMNS": "80", **environment},
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


@contextmanager
def started(*arguments):
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGKILL)


def write_csv(path, n_rows=2500, names=("flow", "pressure", "temp"), timed=True):
    """Rows a second apart from 2026-03-01 on, in which the sensors partly move together."""
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(n_rows, 1)) * np.arange(1, len(names) + 1) + rng.normal(size=(n_rows, len(names)))
    frame = pd.DataFrame(rows + 10, pd.date_range("2026-03-01", periods=n_rows, freq="s", name="time"), list(names))
    frame.to_csv(path, index=timed)
    return frame


def singular_values(rows):
    rows = np.asarray(rows)
    return np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)


def on_terminal(*arguments, typed="", **redirections):
    """Runs the command on a pseudo-terminal. `out` is all that the terminal got, the echo of `typed` too."""
    ours, theirs = os.openpty()
    os.write(ours, typed.encode())
    ends = {"stdin": theirs, "stdout": theirs, "stderr": theirs} | redirections
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **ends) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while select.select([ours], [], [], 60)[0] and (chunk := os.read(ours, 2**16)):
                shown += chunk
        try:
            process.wait(10)
        finally:
            process.kill()
            os.close(ours)
    return Outcome(process.returncode, shown.decode().replace("\r\n", "\n"), "")
