"""`auth.jwt` with keys from a URL."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm, HMACAlgorithm

from tests.access.guarded import SECRET, token
from wtproxy.config import Address
from wtproxy.gateway.auth.key_server import LEAST_INTERVAL, REFRESH_INTERVAL
from wtproxy.transports.request_stream import NullListener, respond
from wtproxy.wire.messages import Response

KEYS = {kid: ec.generate_private_key(ec.SECP256R1()) for kid in ("old", "new")}
ROUTE = {"path": "/rooms", "upstream": "app", "auth": {"jwt": {"keys": "https://localhost/jwks"}}}


class Provider:
    def __init__(self):
        self.fetches, self.status = 0, 200
        self.publish("old")

    def publish(self, *kids):
        keys = [ECAlgorithm.to_jwk(KEYS[k].public_key(), as_dict=True) | {"kid": k} for k in kids]
        keys.append(HMACAlgorithm.to_jwk(SECRET, as_dict=True) | {"kid": "secret"})
        self.body = json.dumps({"keys": keys}).encode()

    def on_request(self, stream, request):
        assert (request.authority, request.path) == (b"localhost", b"/jwks")
        self.fetches += 1
        if self.status:
            respond(stream, request, Response(self.status), self.body)
        else:
            NullListener(stream)


@pytest.fixture
def provider():
    return Provider()


@pytest.fixture
def start(guard, read_routes, provider):
    def start(*kind, is_up=True):
        gateway = guard(*kind)
        if is_up:
            gateway.sim.serve(lambda _: provider, address=Address("127.0.0.1", 443))
        gateway.reload(read_routes(ROUTE))
        return gateway

    return start


def signed(kid, by=None):
    return f"/rooms?token={token(KEYS[by or kid], 'ES256', kid)}"


def test_keys_are_fetched_once_and_kept_across_a_reload(start, provider, read_routes):
    gateway = start()
    assert [gateway.ask(signed("old")).status for _ in range(3)] == [200] * 3
    gateway.reload(read_routes(ROUTE, ROUTE | {"path": "/more"}))
    assert (gateway.ask(signed("old")).status, provider.fetches) == (200, 1)
    gateway.reload(read_routes({"upstream": "app"}))
    gateway.sim.run(2 * REFRESH_INTERVAL)
    assert provider.fetches == 1


def test_a_new_key_works_at_once_and_a_withdrawn_one_stops_within_minutes(start, provider):
    gateway = start()
    gateway.sim.run(LEAST_INTERVAL + 1)
    provider.publish("old", "new")
    assert gateway.ask(signed("new")).status == 200
    provider.publish("new")
    gateway.sim.run(REFRESH_INTERVAL + 1)
    gateway.assert_refused(gateway.ask(signed("old")), 401, ("jwt", "unknown_key"))


def test_a_flood_of_unknown_key_ids_causes_few_fetches(start, provider, kind):
    gateway = start(kind)
    for number in range(30):
        answer = gateway.ask(signed(f"made-up-{number}", "new"))
        gateway.assert_refused(answer, 401, ("jwt", "unknown_key"), "made-up")
    assert 2 <= provider.fetches <= 1 + gateway.sim.now / LEAST_INTERVAL


@pytest.mark.parametrize("trouble", ["down", "slow"])
def test_without_keys_nobody_comes_in(start, provider, kind, trouble):
    provider.status = None
    gateway = start(kind, is_up=trouble == "slow")
    line = gateway.assert_refused(
        gateway.ask(path := signed("old")), 503, ("jwt", "unavailable"), path
    )
    assert "keys cannot be fetched" in line["error"]
    provider.status = 200
    gateway.sim.serve(lambda _: provider, address=Address("127.0.0.1", 443))
    gateway.sim.run(20)
    assert gateway.ask(signed("old")).status == 200


@pytest.mark.parametrize(
    ("status", "body"),
    [(500, b""), (None, b""), (200, b"<html>"), (200, b'{"keys": []}'), (200, b" " * 2**21)],
    ids=["error", "silence", "not json", "empty", "too large"],
)
def test_the_last_good_keys_outlive_an_outage(start, provider, logged, status, body):
    gateway = start()
    gateway.sim.run(1)
    provider.status, provider.body = status, body
    gateway.sim.run(REFRESH_INTERVAL + 18)
    assert gateway.ask(signed("old")).status == 200
    assert [fields["keys_kept"] for event, fields in logged if event == "keys_failed"] == [1]
    assert gateway.sim.gateway.stats.key_fetches["failure"] >= 1


def test_a_secret_that_the_url_publishes_verifies_nothing(start):
    gateway = start()
    answer = gateway.ask(f"/rooms?token={token(kid='secret')}")
    gateway.assert_refused(answer, 401, ("jwt", "unknown_key"))
