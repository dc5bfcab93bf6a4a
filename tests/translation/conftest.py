import pytest

from tests.translation.hops import PAIRS
from tests.translation.rig import Rig


@pytest.fixture(params=PAIRS, ids="-".join)
def pair(request):
    return request.param


@pytest.fixture(params=["client", "backend"])
def side(request):
    """Which end is `near`: the one that acts, or that is scripted."""
    return request.param


@pytest.fixture
def session(pair, side):
    """Opens a session between two `App`s, on every pair and from either end."""
    return lambda **keys: Rig(*pair, **keys).ask().facing(side == "client")


@pytest.fixture
def between(side):
    """Opens a session between the two ends that it is given, with either as the client."""

    def open_session(near, far, **keys):
        ends = (near, far) if side == "client" else (far, near)
        return Rig(*ends, **keys).ask().facing(side == "client")

    return open_session
