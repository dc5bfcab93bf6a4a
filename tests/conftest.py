import logging

import pytest

from tests.support.live import open_live
from tests.support.site import Site
from wtproxy.config.devcert import make_certificate
from wtproxy.log import logger


@pytest.fixture(autouse=True)
def logged():
    """The (event, fields) logged in this process. An internal error fails the test."""
    events, bugs = [], []

    class Collector(logging.Handler):
        def emit(self, record):
            events.append((record.getMessage(), record.fields))
            if record.exc_info:
                bugs.append(record.exc_info[1])

    logger.handlers, logger.propagate = [Collector()], False
    logger.setLevel(logging.DEBUG)
    yield events
    if bugs:
        raise AssertionError("an internal error was logged") from bugs[0]


@pytest.fixture(scope="session")
def own_certificate():
    """For localhost, 127.0.0.1 and ::1, and its own trust anchor."""
    return make_certificate()


@pytest.fixture
def site(tmp_path, own_certificate):
    with Site(tmp_path, own_certificate) as site:
        yield site


@pytest.fixture
async def live(own_certificate):
    async with open_live(own_certificate) as live:
        yield live
