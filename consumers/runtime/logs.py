"""The log: one event a line on standard error, as text or JSON. `zoomsvd --help` loads this, so it must stay light."""

import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime

from ...escaping import printable

log = logging.getLogger("zoomsvd")


def set_up_log(role: str = "zoomsvd", level: int = logging.INFO, as_json: bool = False) -> None:
    """Send the log to standard error, in place of any earlier set-up. Each line names `role`, such as "worker"."""
    log.handlers = [_StderrHandler(role, as_json)]
    log.setLevel(level)


def log_is_json() -> bool:
    return any(isinstance(handler, _StderrHandler) and handler.as_json for handler in log.handlers)


class _StderrHandler(logging.Handler):
    def __init__(self, role: str, as_json: bool) -> None:
        super().__init__()
        self.role, self.as_json = role, as_json

    def emit(self, record: logging.LogRecord) -> None:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        event = {"time": moment, "role": self.role, "level": record.levelname, "message": self.format(record)}
        line = json.dumps(event) if self.as_json else printable(" ".join(event.values()))
        # sys.stderr is looked up each time, because a progress bar replaces it. If it is closed, the work goes on.
        with suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
