from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.interop.certificates import Certificates, write_certificates
from tests.interop.testbed import Testbed


@pytest.fixture(scope="session")
def interop_certificates(tmp_path_factory: pytest.TempPathFactory) -> Certificates:
    return write_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def testbed(
    interop_certificates: Certificates, tmp_path: Path, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Testbed]:
    """A testbed, which also fails the test if wtproxy logged a traceback."""
    # Each worker's base directory lies in one that they share.
    browser_lock = tmp_path_factory.getbasetemp().parent / "browser.lock"
    with Testbed(interop_certificates, tmp_path, browser_lock) as testbed:
        yield testbed
    for process in testbed.own_processes:
        assert "Traceback" not in process.output, process.transcript()
