"""Assertions that many tests share."""

from contextlib import contextmanager
from unittest.mock import patch

import pytest

from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.maintenance import verifying


@contextmanager
def refused(code, cause=None):
    """The block raises the error with this code, and with a message that matches `cause`."""
    with pytest.raises(ZoomSVDError, match=cause) as caught:
        yield
    assert caught.value.code == code


def records(store):
    """Every key and value in the store."""
    with store._database.read() as snapshot:
        return {key: bytes(value) for key, value in snapshot.scan(b"")}


def stored_bytes(store):
    return sum(len(key) + len(value) for key, value in records(store).items())


def problems(store):
    """What `verify` finds in the records, without the time that its child process takes to start."""
    with store._database.read() as snapshot, patch.object(verifying, "_report"):
        return list(verifying._record_problems(snapshot))
