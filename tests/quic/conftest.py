import pytest

from tests.quic.lab import Lab


@pytest.fixture
def lab(own_certificate):
    return Lab(own_certificate)
