"""A route's `limits`."""

import pytest

from tests.access.guarded import SECRET, SESSIONS, token
from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB, MIB

carriages = pytest.mark.parametrize("kind", SESSIONS[:3], ids="-".join)
AUTH = {"jwt": {"secret": SECRET}}


def as_user(name):
    return f"/rooms?token={token(sub=name)}"


@carriages
def test_over_a_count_is_429_until_a_place_is_given_back(guard, kind):
    gateway = guard(kind, auth=AUTH, limits={"sessions": 3, "sessions_per_user": 2})
    answers = [gateway.ask(as_user(name)) for name in "aaabc"]
    assert [each.status for each in answers] == [200, 200, 429, 200, 429]
    assert gateway.sim.counters.limited == {"sessions_per_user": 1, "route_sessions": 1}
    assert gateway.ask("/open").status == 200
    answers[0].client.session.close()
    gateway.sim.settle()
    assert [gateway.ask(as_user(name)).status for name in "ac"] == [200, 429]


def test_the_count_outlasts_a_reload(guard, read_routes):
    gateway = guard(limits={"sessions": 1})
    assert gateway.ask().status == 200
    keys = {"path": "/rooms", "upstream": "app", "name": "new", "limits": {"sessions": 2}}
    gateway.reload(read_routes(keys))
    assert [gateway.ask().status for _ in range(2)] == [200, 429]


def test_clients_with_no_user_count_by_address(guard):
    gateway = guard(limits={"sessions_per_user": 1})
    assert [gateway.ask().status for _ in range(2)] == [200, 429]
    gateway.sim.source = "192.0.2.9"
    assert gateway.ask().status == 200


@carriages
def test_bytes_are_slowed_and_none_is_lost(guard, kind):
    gateway = guard(kind, limits={"bytes_per_second": "100KiB"})
    client, sim = gateway.ask().client, gateway.sim
    content = sim.random.randbytes(MIB)
    streams = [client.open(content).finish() for _ in range(2)]
    back = sim.backend.open(content).finish()
    sim.run(4)
    assert sum(len(each.data) for each in sim.backend.accepted) == pytest.approx(
        500 * KIB, rel=0.03
    )
    assert (client.accepted[0].data, back.unsent) == (content, b"")
    assert all(each.unsent for each in streams)
    client.open(b"small").finish()
    sim.run(0.2)
    assert sim.backend.accepted[-1].data == b"small"
    [transaction] = sim.gateway.transactions
    assert transaction.proxied.describe_hops()["upstream"]["blocked_on"] == "rate_limit"
    sim.run(16)
    assert [each.data for each in sim.backend.accepted[1:3]] == [content] * 2


@carriages
def test_datagrams_over_the_rate_are_dropped_and_counted(guard, kind):
    gateway = guard(kind, limits={"datagrams_per_second": 20})
    client, sim = gateway.ask().client, gateway.sim
    for _ in range(300):
        client.session.send_datagram(b"up")
        sim.backend.session.send_datagram(b"down")
        sim.run(0.01)
    sim.settle()
    passed = sim.backend.datagrams.count(b"up")
    assert (passed, len(client.datagrams)) == (pytest.approx(80, abs=2), 300)
    assert sim.counters.dropped_datagrams == {Drop.RATE_LIMITED: 300 - passed}


def test_unknown_capsules_are_no_way_round_the_rate(guard):
    gateway = guard(limits={"bytes_per_second": "10KiB"})
    client, sim = gateway.ask().client, gateway.sim
    for _ in range(50):
        client.session.send_capsule(0x1234, bytes(KIB))
    sim.settle()
    assert len(sim.backend.capsules) == 50 - sim.counters.dropped_capsules[Drop.RATE_LIMITED] <= 11
