import itertools

import pytest

from tests.http.parties import VERSIONS, Route
from tests.support.stage import stage  # noqa: F401


@pytest.fixture(params=itertools.product(VERSIONS, VERSIONS), ids="-".join)
def route(request):
    """Each pair of HTTP versions. The gateway must end up holding nothing."""
    route = Route(*request.param)
    yield route
    route.assert_clean()
