"""Programs that a test needs. A missing one skips the test, or in CI fails it."""

import os
import shutil

import pytest


def on_path(*names, package):
    """Return the first of these programs that is installed. `package` is Debian's."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    path = next(filter(None, (shutil.which(name, path=search) for name in names)), None)
    return path or missing(f"{names[0]} is not installed: run `apt-get install {package}`")


def missing(message):
    if os.environ.get("CI"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)
