"""Requests that try to get round a guard, rather than through it."""

import pytest

from tests.access.guarded import SECRET, WEBSOCKETS, token
from tests.support import raw
from tests.support.memory import Simulation, raw_h2, raw_h3
from tests.support.raw import h2
from wtproxy.core.counters import Drop
from wtproxy.core.limits import MIB

JWT = {"jwt": {"secret": SECRET, "claims_to_headers": {"sub": "x-user"}}}
COOKIE = {"jwt": {"secret": SECRET, "from": ["cookie:sid"]}}
FORWARD = {"forward": {"upstream": "other", "copy_headers": ["x-user"]}}


# Forged identity.


@pytest.mark.parametrize("auth", [JWT, FORWARD], ids=["jwt", "forward"])
def test_a_forged_identity_field_never_arrives_on_any_route(guard, kind, auth):
    gateway = guard(kind, auth=auth)
    for path in "/rooms", "/open":
        client = gateway.begin(f"{path}?token={token(sub=None)}", x__user="root", x_user="root")
        if auth is FORWARD and path == "/rooms":
            gateway.other.requests[0].answer()
        answer = gateway.finish(client)
        assert (answer.status, b"root" in dict(answer.seen.fields).values()) == (200, False)


@pytest.mark.parametrize("kind", [WEBSOCKETS[0], WEBSOCKETS[2], ("request", "http1")], ids="-".join)
def test_nor_in_capitals_on_http1(guard, kind):
    forged = dict.fromkeys(["X__User", "X_USER", "x__uSeR"], "root")
    seen = guard(kind, auth=JWT).ask(f"/rooms?token={token()}", **forged).seen
    assert [each for each in seen.fields if b"user" in each[0].lower()] == [(b"x-user", b"u1")]


def head(what, path):
    """The fields that ask for it on HTTP/2 and HTTP/3."""
    if what == "request":
        return [(":method", "POST"), (":scheme", "https"), *raw.connect(path=path)[3:]]
    if what == "session":
        return raw.connect(path=path)
    offer = ("sec-websocket-version", "13"), ("sec-websocket-protocol", "webtransport_kDraft2")
    return raw.connect(*offer, protocol="websocket", path=path)


scripted = pytest.mark.parametrize(
    ("script", "what"),
    [
        pytest.param(script(), what, id=f"{script.__name__}-{what}")
        for script in (raw_h2, raw_h3)
        for what in ("session", "websocket", "request")
    ],
)


def send(sim, fields):
    """As literals, since the encoders put names in lower case, or refuse a large value."""
    client = sim.client
    client.session = client.new_id()
    if isinstance(client, h2.RawH2):
        block = b"".join(
            b"\0" + string(name, 0, 127) + string(value, 0, 127) for name, value in fields
        )
        for start in range(0, len(block), 16384):
            kind = h2.CONTINUATION if start else h2.HEADERS
            flags = h2.END_HEADERS * (start + 16384 >= len(block))
            client.frame(kind, flags, client.session, block[start : start + 16384])
    else:
        block = b"".join(string(name, 0x20, 7) + string(value, 0, 127) for name, value in fields)
        client.write(client.session, raw.capsule(1, data=b"\0\0" + block))
    sim.run(1)


def string(text, flags, most):
    """RFC 7541 §5.2, after a prefix that holds lengths below `most`."""
    if len(text) < most:
        return bytes([flags | len(text)]) + text.encode()
    prefix, rest = [flags | most], len(text) - most
    while rest >= 128:
        prefix.append(rest % 128 + 128)
        rest //= 128
    return bytes([*prefix, rest]) + text.encode()


@scripted
def test_capitals_make_a_request_malformed_on_http2_and_http3(read_routes, script, what):
    sim = Simulation(script, "h2", routes=read_routes({"upstream": "app", "auth": JWT}))
    fields = head(what, f"/?token={token()}")
    send(sim, [*fields, ("X-User", "root")])
    assert (bool(sim.client.reset_code), sim.server.acceptor.accepted.total()) == (True, 0)
    send(sim, [*fields, ("x-user", "root")])
    assert (sim.client.reset_code, sim.server.acceptor.accepted.total()) == (None, 1)


@pytest.mark.parametrize("hop", ["h3", "h2", "http1"])
def test_a_forged_identity_field_never_arrives_in_trailers(guard, hop):
    sim = guard(("request", hop), auth=JWT).sim
    client, server = sim.begin_request(b"POST", path=f"/rooms?token={token()}".encode())
    client.stream.send_trailers([(b"x-user", b"root"), (b"x_user", b"root"), (b"sum", b"1")])
    sim.settle()
    assert server.blocks == [{b"sum": b"1"}]


# A token of 1 MB, under the default `limits.header_size`.

HUGE = token(padding="x" * (MIB * 3 // 4))


def assert_turned_away(sim, logged):
    assert (sim.counters.limited["header_size"], sim.counters.buffered) == (1, 0)
    assert sim.server.acceptor.accepted.total() == 0
    assert HUGE[:99] not in repr(logged)


@scripted
def test_a_huge_token_never_becomes_a_request(read_routes, logged, script, what):
    sim = Simulation(script, "h2", routes=read_routes({"upstream": "app", "auth": JWT}))
    send(sim, head(what, f"/?token={HUGE}"))
    if isinstance(sim.client, h2.RawH2):
        assert sim.client.goaway == 0xB  # ENHANCE_YOUR_CALM
    else:
        assert sim.client.reset_code == 0x107  # H3_EXCESSIVE_LOAD
    assert_turned_away(sim, logged)


@pytest.mark.parametrize("kind", [WEBSOCKETS[0], WEBSOCKETS[2], ("request", "http1")], ids="-".join)
def test_a_huge_token_gets_431_on_http1(guard, logged, kind):
    gateway = guard(kind, auth=JWT)
    assert gateway.ask(authorization=f"Bearer {HUGE}").status == 431
    gateway.sim.run(10)
    assert_turned_away(gateway.sim, logged)


# Paths.

SPELLINGS = [
    *("/ROOMS", "/Rooms/1", "/%72ooms", "/%2572ooms", "//rooms", "/rooms;x", "/rooms%2F1"),
    *("/x/../rooms", "/x/%2e%2e/rooms", "/x/%252e%252e/rooms", "/x/..;/rooms", "/./rooms"),
    *("/rooms.", "/rooms%20", "/rooms%00", "/rooms%3F", "/\\rooms", "/%5Crooms", "/;/rooms"),
]


def test_no_spelling_of_the_path_slips_past_to_the_open_route(guard, kind):
    gateway = guard(kind, auth=JWT)
    for path in SPELLINGS:
        answer = gateway.ask(path)
        if answer.status == 401:  # it was read as the guarded route's
            gateway.assert_refused(answer, 401, ("jwt", "missing"))
        else:
            assert gateway.assert_refused(answer, 400, None)["outcome"] == "bad_request"
    for path in "/roomsmith", "/open/Rooms", "/open/a%23b%3Fc%2Fd.", "/":
        assert gateway.ask(path).status == 200


# Data ahead of admission.


@pytest.mark.parametrize("status", [200, 403])
@pytest.mark.parametrize("script", [raw_h2(), raw_h3()], ids=["h2", "h3"])
def test_what_a_client_pushes_ahead_of_the_verdict_waits_for_it(guard, script, status):
    gateway = guard(auth=FORWARD)
    sim = gateway.sim
    client = script.kind.dial(sim, sim.gateway.address)
    sim.settle()
    client.request(raw.connect(path="/rooms"))
    client.open(b"bidi")
    client.open(b"uni", unidirectional=True)
    client.send_datagram(b"early")
    sim.run(0.1)
    assert sim.counters.buffered >= len(b"bidi" + b"uni")
    assert sim.server.acceptor.accepted.total() == 0

    gateway.other.requests[0].answer(status)
    sim.settle()
    assert client.fields[":status"] == str(status)
    if status == 200:
        assert sorted(each.data for each in sim.backend.accepted) == [b"bidi", b"uni"]
        assert sim.backend.datagrams == [b"early"]
    else:
        assert (sim.server.acceptor.accepted.total(), sim.counters.buffered) == (0, 0)
        assert sim.counters.dropped_datagrams == {Drop.NO_SESSION: 1}
        assert sim.counters.dropped_streams == {Drop.NO_SESSION: 2}


# Cookies on a WebSocket.

origins = pytest.mark.parametrize(
    ("origin", "keys", "status", "counted"),
    [
        ("https://evil.test", {}, 401, ("jwt", "missing")),
        ("null", {}, 401, ("jwt", "missing")),
        ("https://localhost", {}, 200, None),
        ("https://app.test", {"origins": ["https://app.test"]}, 200, None),
        ("https://evil.test", {"origins": ["https://app.test"]}, 403, None),
    ],
    ids=["another", "null", "own", "listed", "not listed"],
)


@origins
@pytest.mark.parametrize("kind", WEBSOCKETS, ids="-".join)
def test_a_cookie_counts_on_a_websocket_only_from_a_known_origin(
    guard, kind, origin, keys, status, counted
):
    gateway, text = guard(kind, auth=COOKIE, **keys), token()
    answer = gateway.ask(origin=origin, cookie=f"sid={text}")
    if status == 200:
        assert (answer.status, bool(answer.seen)) == (200, True)
    else:
        gateway.assert_refused(answer, status, counted, text)


@origins
@pytest.mark.parametrize("hop", ["h3", "h2", "http1"])
def test_and_likewise_on_an_application_s_own_websocket(guard, hop, origin, keys, status, counted):
    gateway, text = guard(("request", hop), auth=COOKIE, **keys), token()
    fields = {"origin": origin, "cookie": f"sid={text}", "sec-websocket-version": "13"}
    lines = [(name.encode(), value.encode()) for name, value in fields.items()]
    gateway.mark()
    client = gateway.sim.send_request(b"CONNECT", lines, path=b"/rooms", protocol=b"websocket")
    answer = gateway.finish(client)
    if status == 200:
        assert (answer.status, bool(answer.seen)) == (200, True)
    else:
        gateway.assert_refused(answer, status, counted, text)
