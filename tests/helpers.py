"""Assertions that many tests share."""

from contextlib import contextmanager

import pytest

from zoomsvd_stream import ZoomSVDError


@contextmanager
def refused(code, cause=None):
    """The block raises the error with this code, and with a message that matches `cause`."""
    with pytest.raises(ZoomSVDError, match=cause) as caught:
        yield
    assert caught.value.code == code
