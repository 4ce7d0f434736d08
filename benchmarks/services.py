"""The product's commands as processes beside a benchmark, and what they use. This needs Linux's /proc."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from zoomsvd_stream.kafka.connection import Connection


@contextmanager
def process(*arguments: object) -> Iterator[int]:
    """Runs Python with these arguments, and gives its process id."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL) as started:
        try:
            yield started.pid
            assert started.poll() is None, f"{arguments} ended early"
        finally:
            started.terminate()


@contextmanager
def service(command: str, connection: Connection, folder: Path, *more: str) -> Iterator[int]:
    kafka = "-b", connection.brokers, "--prefix", connection.prefix
    with process("-m", "zoomsvd_stream", command, *kafka, "--store", folder, *more) as pid:
        yield pid


def own_bytes(pid: int) -> int:
    """Resident memory, without the pages of mapped files, which the system takes back when it needs them."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().partition("RssAnon:")[2].split()[0])


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def wait_until(condition: Callable[[], object], seconds: float = 900) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the service makes no progress"
        time.sleep(0.02)
