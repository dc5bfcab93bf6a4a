import pytest

from tests.quic.lab import Lab
from wtproxy.core.context import CongestionControl


@pytest.fixture
def lab(own_certificate):
    return Lab(own_certificate)


@pytest.fixture
def reno_lab(own_certificate):
    """For tests that tell from Reno's window whether a loss was taken for congestion."""
    return Lab(own_certificate, congestion_control=CongestionControl.RENO)
