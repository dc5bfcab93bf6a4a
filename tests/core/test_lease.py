"""What is taken is given back once."""

from wtproxy.core.lease import Usage


def test_a_lease_that_is_released_twice_frees_only_its_own_place():
    usage = Usage()
    first, _ = usage.take(), usage.take()
    first.release()
    first.release()
    assert usage.count == 1
