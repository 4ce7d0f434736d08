"""Programs that only the web server's tests need."""

import shutil

import pytest


def find_program(name):
    """Skips the test if it is missing. `.ci/run` unpacks it, and puts it on the PATH."""
    return shutil.which(name) or pytest.skip(f"needs {name} on the PATH")
