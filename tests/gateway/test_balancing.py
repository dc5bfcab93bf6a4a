"""Which server and which connection a session gets."""

from dataclasses import replace

import pytest

from tests.gateway.farm import Farm, carries
from wtproxy.config import Balance, UpstreamProtocol
from wtproxy.core.limits import Limits

ROOMS = [f"/room/{number}" for number in range(24)]


def test_a_session_goes_to_the_server_with_the_fewest():
    farm = Farm(3)
    for _ in range(9):
        farm.ask()
    assert farm.shares == [3, 3, 3]
    for app in farm.backends[1].apps:
        app.session.close()
    farm.world.settle()
    assert [farm.served_by() for _ in range(3)] == [1, 1, 1]


def test_idle_servers_take_turns():
    farm = Farm(3)
    for _ in range(6):
        farm.ask().session.close()
        farm.world.settle()
    assert farm.shares == [2, 2, 2]
    assert [server.load for server in farm.servers] == [0, 0, 0]


def test_a_room_has_one_server_whatever_its_query_and_the_order_of_the_list():
    farm = Farm(3, balance=Balance.HASH_PATH)
    homes = [farm.served_by(room) for room in ROOMS]
    assert set(homes) == {0, 1, 2}
    upstream = farm.gateway.config.upstreams["app"]
    farm.gateway = farm.world.gateway(replace(upstream, servers=upstream.servers[::-1]))
    assert [farm.served_by(room + "?user=2") for room in ROOMS] == homes


def test_a_lost_server_moves_only_its_own_rooms_and_gets_them_back():
    farm = Farm(3, balance=Balance.HASH_PATH)
    homes = [farm.served_by(room) for room in ROOMS]
    restart = farm.stop(0)
    for room, home in zip(ROOMS, homes, strict=True):
        assert farm.served_by(room) in ({home} - {0} or {1, 2})
    restart()
    farm.world.run(3)
    assert [farm.served_by(room) for room in ROOMS] == homes


def test_a_field_can_be_the_key_and_a_request_without_it_goes_by_load():
    farm = Farm(2, balance=Balance.HASH_HEADER, hash_header="x-room")
    (home,) = {farm.served_by(room, [(b"x-room", b"7")]) for room in ROOMS[:6]}
    assert {farm.served_by() for _ in range(6)} == {1 - home}


@pytest.mark.parametrize(("protocol", "connections"), [("h3", 3), ("h2", 3), ("websocket", 10)])
def test_a_burst_shares_as_few_connections_as_the_server_allows(protocol, connections):
    farm = Farm(1, protocol, Limits(sessions_per_connection=4))
    connection = farm.world.connect(farm.gateway.address, "h2")
    apps = [farm.world.ask(connection, wait=False) for _ in range(10)]
    farm.world.settle()
    assert [app.response.status for app in apps] == [200] * 10
    assert farm.backends[0].acceptor.accepted.total() == connections


@pytest.mark.parametrize("protocol", ["h3", "h2"])
def test_an_unused_connection_is_used_again_and_in_time_closed(protocol):
    farm = Farm(1, protocol)
    for _ in range(2):
        farm.ask().session.close()
        farm.world.run(5)
    assert farm.backends[0].acceptor.accepted.total() == 1
    farm.world.run(31)
    assert not farm.gateway.upstream_connections
    assert not farm.world.timers


def test_a_server_that_is_going_away_keeps_its_sessions_and_gets_no_new_ones():
    farm = Farm(2)
    first, _ = farm.ask(), farm.ask()
    farm.backends[0].acceptor.drain()
    farm.world.settle()
    assert [farm.served_by() for _ in range(3)] == [1, 1, 1]
    assert first.draining
    assert carries(first, farm.backends[0].apps[0], farm.world)


def test_a_reload_that_changes_nothing_keeps_the_connections():
    farm = Farm(1)
    farm.ask()
    farm.reconfigure()
    farm.ask()
    assert farm.backends[0].acceptor.accepted.total() == 1


@pytest.mark.parametrize("change", ["protocol", "servers"])
def test_after_a_reload_an_old_connection_lasts_as_long_as_its_session(change):
    farm = Farm(1)
    old = farm.ask()
    (connection,) = farm.gateway.upstream_connections
    farm.add(farm.world.address())
    farm.reconfigure(
        **{change: UpstreamProtocol.H3 if change == "protocol" else (farm.backends[1].address,)}
    )
    farm.ask()
    assert len(connection.sessions) == 1
    assert carries(old, farm.backends[0].apps[0], farm.world)
    assert not old.draining
    old.session.close()
    farm.world.settle()
    assert connection not in farm.gateway.upstream_connections
