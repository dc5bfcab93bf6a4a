"""Finding a server's addresses, and the HTTP version that reaches it."""

import pytest

from tests.gateway.farm import Farm, carries, verdict
from wtproxy.config import Address
from wtproxy.gateway.endpoint import REMEMBER

NAME = Address("app.test", 443)
IPS = ["192.0.2.1", "192.0.2.2", "2001:db8::3"]


@pytest.fixture
def named():
    """Three backends, of which the name has none yet."""
    farm = Farm(0, servers=(NAME,))
    for ip in IPS:
        farm.add(Address(ip, NAME.port))
    return farm


def point(farm, *ips):
    farm.world.names[NAME.host] = list(ips)
    farm.world.run(10.1)


def test_each_address_of_a_name_is_a_server(named):
    point(named, *IPS)
    assert sorted(named.served_by() for _ in IPS) == [0, 1, 2]


def test_new_sessions_follow_the_name_and_old_ones_stay(named):
    point(named, IPS[0])
    old = named.ask()
    point(named, IPS[1])
    assert [named.served_by() for _ in range(3)] == [1, 1, 1]
    assert carries(old, named.backends[0].apps[0], named.world)


def test_the_addresses_outlast_a_broken_resolver(named, logged):
    point(named, IPS[0])
    logged.clear()
    point(named)
    assert named.served_by() == 0
    assert dict(logged)["dns_failed"]["error"] == "cannot resolve app.test"


def test_an_unknown_name_is_a_502_until_soon_after_it_appears(named):
    assert verdict(named.ask()) == (502, "dns_error")
    named.world.names[NAME.host] = IPS[:1]
    named.world.run(1.1)
    assert named.served_by() == 0


def test_a_session_waits_for_the_first_lookup_as_long_as_for_a_dial():
    farm, lookups = Farm(1), []
    home = farm.backends[0].address
    farm.world.resolve = lambda host, done: lookups.append(done)
    farm.reconfigure(servers=(Address(NAME.host, home.port),))
    assert verdict(farm.ask()) == (504, "connection_timeout")
    app = farm.ask(wait=False)
    farm.world.run(1)
    (done,) = lookups
    done([home.host])
    farm.world.settle()
    assert app.response.status == 200


def test_a_slow_name_does_not_hold_up_the_other_servers():
    farm = Farm(1)
    farm.world.resolve = lambda host, done: None
    farm.reconfigure(servers=(NAME, farm.backends[0].address))
    assert farm.ask().delay < 0.1
    assert farm.shares == [1]


def fresh_carriage(farm):
    """The carriage and the delay of a session that needs a new connection."""
    app = farm.ask()
    carriage = farm.backends[0].apps[-1].session.dialect.carriage
    app.session.close()
    farm.world.run(40)
    return carriage, round(app.delay, 1)


def test_auto_opens_no_tcp_connection_where_udp_works():
    farm = Farm(1, "auto")
    assert fresh_carriage(farm) == ("h3", 0)
    assert farm.backends[0].acceptor.accepted == {"h3": 1}


def test_auto_remembers_for_a_while_that_udp_got_nowhere():
    farm = Farm(1, "auto")
    weather = farm.world.weather[farm.backends[0].address]
    weather.loss = 1.0
    assert fresh_carriage(farm) == ("h2", 0.3)
    weather.loss = 0.0
    assert fresh_carriage(farm) == ("h2", 0)
    farm.world.run(REMEMBER)
    assert fresh_carriage(farm) == ("h3", 0)
    assert not farm.gateway.stats.upstream_failures


def test_auto_forgets_when_tcp_stops_working():
    farm = Farm(1, "auto")
    weather = farm.world.weather[farm.backends[0].address]
    weather.loss = 1.0
    fresh_carriage(farm)
    weather.loss, weather.frozen = 0.0, True
    assert fresh_carriage(farm) == ("h3", 0.3)
    assert fresh_carriage(farm) == ("h3", 0)


def test_when_both_versions_fail_the_log_has_both_causes(logged):
    farm = Farm(1, "auto")
    farm.silence(0), farm.stop(0)
    assert verdict(farm.ask())[0] == 504
    assert dict(logged)["session"]["error"] == "h2: connection refused; h3: no answer"
