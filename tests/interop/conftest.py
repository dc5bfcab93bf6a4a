import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from tests.interop.browsers import Browser
from tests.interop.certificates import Certificates, write_certificates
from tests.interop.pages import serve_page
from tests.interop.testbed import Testbed


@pytest.fixture(scope="session")
def interop_certificates(tmp_path_factory: pytest.TempPathFactory) -> Certificates:
    return write_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def page_url() -> Iterator[str]:
    with serve_page() as url:
        yield url


@pytest.fixture(scope="package")
def browsers(
    interop_certificates: Certificates, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[[type[Browser]], Browser]]:
    """Launches each kind of browser once, as that takes longer than most tests."""
    with contextlib.ExitStack() as running:

        @functools.cache
        def launch(kind: type[Browser]) -> Browser:
            home = tmp_path_factory.mktemp("browser")
            return running.enter_context(kind(home, interop_certificates.ca))

        yield launch


@pytest.fixture
def testbed(
    interop_certificates: Certificates,
    tmp_path: Path,
    browsers: Callable[[type[Browser]], Browser],
    page_url: str,
) -> Iterator[Testbed]:
    """A testbed, which also fails the test if wtproxy logged a traceback."""
    with Testbed(interop_certificates, tmp_path, browsers, page_url) as testbed:
        yield testbed
    for process in testbed.own_processes:
        assert "Traceback" not in process.output, process.transcript()
