"""Failed dials, retries, ejection and checks, on a fake clock."""

import pytest

from tests.gateway.farm import Farm, verdict
from wtproxy.config import Health
from wtproxy.core.failure import Cause, Failure
from wtproxy.wire.errors import Code
from wtproxy.wire.messages import Response

both_versions = pytest.mark.parametrize("protocol", ["h3", "h2"])


def turn_away(backend, code):
    """Make a backend reset each request. Return the list of those that it saw."""
    seen = []

    def on_session(session):
        seen.append(session)
        session.handler = lambda event: None
        session._stream.abort(code)

    backend.on_session = on_session
    return seen


def test_a_failed_dial_moves_on_at_once():
    farm = Farm(3)
    farm.stop(0), farm.stop(1)
    assert farm.ask().delay < 0.1
    assert farm.shares == [0, 0, 1]
    assert [server.load for server in farm.servers] == [0, 0, 1]


@both_versions
def test_a_slow_dial_is_joined_by_the_next_after_a_third_of_the_timeout(protocol):
    farm = Farm(2, protocol)
    farm.silence(0)
    assert farm.ask().delay == pytest.approx(5 / 3, abs=0.1)
    assert farm.shares == [0, 1]
    assert [server.load for server in farm.servers] == [0, 1]


@both_versions
def test_when_every_server_is_silent_the_answer_comes_within_the_timeout(protocol):
    farm = Farm(2, protocol)
    farm.silence(0), farm.silence(1)
    app = farm.ask()
    assert verdict(app) == (504, "connection_timeout")
    assert app.delay < 5.01
    assert [server.load for server in farm.servers] == [0, 0]


@both_versions
def test_a_request_that_was_surely_not_processed_goes_to_the_next_server(protocol):
    farm = Farm(2, protocol)
    seen = turn_away(farm.backends[0], Code.REFUSED)
    assert farm.served_by() == 1
    assert len(seen) == 1


@both_versions
def test_retries_are_bounded_and_eject_nobody(protocol):
    farm = Farm(1, protocol)
    seen = turn_away(farm.backends[0], Code.REFUSED)
    assert verdict(farm.ask()) == (503, "connection_limit_reached")
    assert len(seen) == 4
    assert not farm.servers[0].ejected


@both_versions
def test_a_request_that_crosses_a_goaway_is_sent_again(protocol):
    farm = Farm(1, protocol)
    farm.ask()
    farm.world.weather[farm.backends[0].address].latency = 0.1
    farm.world.settle()
    for connection in farm.backends[0].acceptor.connections:
        connection.go_away()
    assert farm.served_by() == 0
    assert farm.gateway.stats.upstream_failures == {("app", "connection_limit_reached"): 1}


@both_versions
@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("reset", (502, "http_response_incomplete")),
        ("close", (502, "connection_terminated")),
        ("silence", (504, "http_response_timeout")),
        ("status", (503, "")),
    ],
)
def test_a_request_that_may_have_been_processed_is_never_repeated(protocol, fault, expected):
    farm = Farm(2, protocol)
    backend = farm.backends[0]
    backend.response = Response(503) if fault == "status" else None
    app = farm.ask(wait=False)
    farm.world.until(lambda: backend.apps)
    if fault == "reset":
        backend.apps[0].session.abort()
    elif fault == "close":
        next(backend.acceptor.connections).close()
    farm.world.until(lambda: app.response, patience=5.1)
    assert verdict(app) == expected
    assert farm.shares == [1, 0]


@pytest.mark.parametrize(("delay", "status"), [(0.003, 200), (1, 502)])
def test_a_closed_udp_port_proves_only_that_the_first_flight_went_unheard(delay, status):
    farm = Farm(2, "h3")
    farm.ask()
    (dead,) = farm.gateway.upstream_connections
    farm.ask()
    farm.world.settle()
    farm.silence(0)
    app = farm.ask(wait=False)
    farm.world.run(delay)
    dead.quic.lost(Failure(Cause.REFUSED, "connection refused"))
    farm.world.until(lambda: app.response)
    assert app.response.status == status


def test_a_client_that_leaves_during_the_dial_costs_the_backend_no_session(logged):
    farm = Farm(1)
    farm.world.weather[farm.backends[0].address].latency = 0.2
    app = farm.ask(wait=False)
    farm.world.run(0.1)
    app.session.abort()
    farm.world.run(5)
    assert (farm.shares, farm.servers[0].load, farm.gateway.visits) == ([0], 0, set())
    assert [fields["outcome"] for event, fields in logged if event == "session"] == ["cancelled"]


def test_a_failing_server_is_ejected_and_probed_back_in(logged):
    farm = Farm(2)
    restart = farm.stop(0)
    assert [farm.served_by() for _ in range(6)] == [1] * 6
    assert farm.gateway.stats.upstream_failures.total() == 2
    farm.world.run(10)
    assert farm.servers[0].ejected
    restart()
    farm.world.run(2.1)
    assert farm.served_by() == 0
    changes = [event for event, _ in logged if event.startswith("server_")]
    assert changes == ["server_ejected", "server_restored"]
    farm.world.run(60)
    assert farm.backends[0].acceptor.accepted.total() == 2  # one check, and the session


def test_without_active_checks_an_ejected_server_is_better_than_none():
    farm = Farm(1)
    restart = farm.stop(0)
    assert {verdict(farm.ask()) for _ in range(3)} == {(502, "connection_refused")}
    restart()
    assert farm.served_by() == 0
    assert not farm.servers[0].ejected


@both_versions
def test_active_checks_follow_a_server_with_no_traffic(protocol):
    farm = Farm(1, protocol, health=Health(active=True, path="/health"))
    backend = farm.backends[0]
    backend.response = Response(500)
    farm.world.run(2.5)
    assert [app.session.request.path for app in backend.apps] == [b"/health"] * 2
    assert backend.apps[0].session.request.authority == b"localhost:%d" % backend.address.port
    assert verdict(farm.ask()) == (503, "destination_unavailable")
    backend.response = Response(200)
    farm.world.run(2.5)
    assert farm.served_by() == 0
    farm.world.run(20)
    assert len(list(backend.acceptor.connections)) <= 2


def test_a_check_that_gets_no_answer_fails():
    farm = Farm(1, health=Health(failures=1, active=True, path="/health"))
    farm.backends[0].response = None
    farm.world.run(5.1)
    assert farm.servers[0].ejected


def test_an_http1_check_is_a_get(logged):
    farm = Farm(1, "http1", health=Health(failures=1, active=True, path="/health"))
    farm.world.run(1)
    assert dict(logged)["server_ejected"]["error"] == "a health check got status 404"


def test_failed_requests_cannot_shut_out_a_server_that_passes_its_checks():
    farm = Farm(1, health=Health(active=True))
    farm.world.run(0.5)
    seen = turn_away(farm.backends[0], Code.CANCELLED)
    assert {verdict(farm.ask())[0] for _ in range(4)} == {502}
    assert len(seen) == 4


def test_a_removed_server_is_checked_no_more():
    farm = Farm(2, health=Health(active=True))
    farm.world.run(1)
    farm.reconfigure(servers=(farm.backends[1].address,))
    farm.world.run(10)
    assert [backend.acceptor.accepted.total() for backend in farm.backends] == [1, 6]
