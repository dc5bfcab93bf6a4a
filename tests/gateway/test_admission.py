"""What the gateway turns away before it troubles a backend, on a fake clock."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from tests.gateway.farm import Farm, verdict
from wtproxy.core.limits import KIB, Limits


def limited(farm, trusted=(), **limits):
    networks = tuple(map(ip_network, trusted))
    config = replace(farm.gateway.config, limits=Limits(**limits), trusted_proxies=networks)
    farm.gateway.configure(config)
    return farm


def statuses(farm, *sources):
    answers = []
    for farm.world.source in sources:
        answers.append(farm.ask().response.status)
    return answers


def test_the_session_rate_is_an_address_s_or_a_64_s_and_refills():
    farm = limited(Farm(1), session_rate=2)
    assert statuses(farm, *["192.0.2.1"] * 3, "192.0.2.2") == [200, 200, 429, 200]
    assert statuses(farm, *(f"2001:db8::{n}" for n in range(3))) == [200, 200, 429]
    farm.world.run(1)
    assert statuses(farm, "192.0.2.1") == [200]


def test_a_trusted_proxy_stands_for_many():
    farm = limited(Farm(1), ["10.0.0.0/8"], session_rate=1)
    assert statuses(farm, *["10.1.1.1"] * 3) == [200] * 3


def test_past_the_limit_on_sessions_a_client_is_told_when_to_try_again():
    farm = limited(Farm(1), sessions=1)
    first, second = farm.ask(), farm.ask()
    assert verdict(second) == (503, "connection_limit_reached")
    assert (b"retry-after", b"1") in second.response.fields
    first.session.close()
    farm.world.settle()
    assert farm.served_by() == 0


@pytest.mark.parametrize("protocol", ["h3", "h2"])
def test_a_request_too_large_for_the_backend_spares_the_connection_that_it_would_share(protocol):
    farm = Farm(1, protocol, Limits(header_size=4 * KIB))
    first = farm.ask()
    assert farm.ask(fields=[(b"cookie", b"x" * 5000)]).response.status == 431
    farm.world.settle()
    assert (first.ending, farm.servers[0].load) == (None, 1)


@pytest.mark.parametrize("protocol", ["h2", "h3"])
def test_offered_subprotocols_count_towards_that_size(protocol):
    farm = Farm(1, protocol, Limits(header_size=4 * KIB))
    first, connection = farm.ask(), farm.world.connect(farm.gateway.address, "h2")
    second = farm.world.ask(connection, offer=["x" * 5000])
    farm.world.settle()
    assert (first.ending, second.response.status) == (None, 431)


def test_an_http1_upstream_takes_no_sessions():
    assert verdict(Farm(1, "http1").ask()) == (406, "destination_not_found")
