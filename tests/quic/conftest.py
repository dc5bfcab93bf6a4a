import pytest

from tests.support.memory.quic import QuicSimulation
from wtproxy.core.context import CongestionControl


@pytest.fixture
def sim(own_certificate):
    return QuicSimulation(own_certificate)


@pytest.fixture
def reno_sim(own_certificate):
    """For tests that tell from Reno's window whether a loss was taken for congestion."""
    return QuicSimulation(own_certificate, congestion_control=CongestionControl.RENO)
