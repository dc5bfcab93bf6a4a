"""What HTTP/3 drafts 15 and 16 and HTTP/2 drafts 14 and 15 add, as literal bytes."""

import pytest

from tests.support import raw
from tests.support.memory import FIN, Simulation, raw_h2, raw_h3
from tests.support.raw import h2, h3
from tests.translation.helpers import assert_nothing_is_left
from wtproxy.core.limits import Limits
from wtproxy.session.events import Aborted, Closed

TYPE_3B, TYPE_3C = 0x190B4D3B, 0x190B4D3C
#: A draft-15 client's too.
H2_DRAFT_14 = {8: 1, **h2.LIMITS, 0x2B66: 1 << 22}
H2_DRAFT_15 = {**H2_DRAFT_14, 0x2B60: 1}
NEWEST = [raw_h3(settings=h3.DRAFT_15), raw_h2(settings=H2_DRAFT_15)]
newest = pytest.mark.parametrize("peer", NEWEST, ids=["h3", "h2"])
#: The data type and the FIN type of drafts 14 and 15.
either_draft = pytest.mark.parametrize(("data", "fin"), [(TYPE_3B, TYPE_3C), (TYPE_3C, TYPE_3B)])
silent_client = pytest.mark.parametrize("settings", [H2_DRAFT_14, {0x2B61: 99, 0x2B65: 9}])


def stream_capsules(peer):
    return [each for each in peer.capsules() if each[0] in (TYPE_3B, TYPE_3C)]


def contents(app):
    return [(stream.data, stream.end) for stream in app.accepted]


# Which type is FIN.


def test_auto_knows_draft_15_by_its_settings(between):
    sim = between(raw_h2(settings=H2_DRAFT_15), "h3")
    theirs = int(not sim.near.is_client)
    sim.near.send(raw.capsule(TYPE_3C, theirs, data=b"in"))
    sim.far.open(b"out").finish()
    sim.settle()

    assert contents(sim.far) == [(b"in", None)]
    assert [kind for kind, _ in stream_capsules(sim.near)] == [TYPE_3C, TYPE_3C, TYPE_3B]


@pytest.mark.parametrize("sessions", [1, 100])
@pytest.mark.parametrize("dialect", ["auto", "draft-09", "draft-14", "draft-15"])
@pytest.mark.parametrize("named", ["client", "backend"])
def test_our_own_dialects_and_auto_agree(named, dialect, sessions):
    limits, hop = Limits(sessions_per_connection=sessions), f"h2/{dialect}"
    sim = Simulation()
    server = sim.start_server(hop if named == "backend" else "h2", limits=limits)
    link = sim.join(server, server.address, hop if named == "client" else "h2", limits)
    stream = link.client.open(b"one")
    sim.settle()
    assert contents(link.backend) == [(b"one", None)]

    link.backend.accepted[0].write(b"two")
    stream.finish()
    sim.settle()
    assert (contents(link.backend), stream.data, stream.end) == ([(b"one", FIN)], b"two", None)


@either_draft
@silent_client
def test_a_clients_second_capsule_on_a_stream_shows_its_draft(settings, data, fin):
    sim = Simulation(raw_h2(settings=settings), "h3").ask(("webtransport-init", "bl=9, br=9"))
    sim.client.send(raw.capsule(fin, 0, data=b"whole") + raw.capsule(data, 4, data=b"a"))
    sim.settle()
    sim.backend.accepted[0].write(b"reply")
    sim.backend.accepted[1].finish()
    sim.run(1)
    assert contents(sim.backend) == [(b"whole", None), (b"a", None)]
    assert stream_capsules(sim.client) == []

    sim.client.send(raw.capsule(data, 4, data=b"b"))
    sim.run(20)
    assert contents(sim.backend) == [(b"whole", FIN), (b"ab", None)]
    assert stream_capsules(sim.client) == [(fin, b"\4"), (data, b"\0reply")]


@either_draft
def test_so_does_a_reset_after_its_first(data, fin):
    sim = Simulation(raw_h2(settings=H2_DRAFT_14), "h3").ask()
    sim.client.send(raw.capsule(fin, 2, data=b"whole") + raw.capsule(data, 6, data=b"a"))
    sim.client.send(raw.capsule(raw.RESET, 6, 9, 1))
    sim.run(20)
    assert contents(sim.backend) == [(b"whole", FIN), (b"a", 9)]


@either_draft
def test_a_client_that_opens_with_an_empty_capsule_is_answered_in_that_type(data, fin):
    sim = Simulation(raw_h2(settings=H2_DRAFT_14), "h3").ask()
    sim.backend.on_stream = lambda stream: stream.write(b"hello")
    sim.client.send(raw.capsule(data, 0))
    sim.run(20)
    assert (stream_capsules(sim.client), sim.client.reset_code) == ([(data, b"\0hello")], None)


@either_draft
def test_if_that_was_a_fin_the_session_is_reset(data, fin):
    sim = Simulation(raw_h2(settings=H2_DRAFT_14), "h3").ask()
    for kind, stream_id in (fin, 2), (data, 6), (data, 6):
        sim.client.send(raw.capsule(kind, stream_id, data=b"x" * (stream_id == 6)))
        sim.settle()
    assert sim.client.reset_code == h2.PROTOCOL_ERROR
    assert FIN not in [stream.end for stream in sim.backend.accepted]


@silent_client
@pytest.mark.parametrize("kind", [TYPE_3B, TYPE_3C, None])
def test_a_client_that_never_shows_its_draft_is_reset_and_no_fin_is_invented(
    logged, settings, kind
):
    sim = Simulation(raw_h2(settings=settings), "h3").ask()
    if kind:
        sim.client.send(raw.capsule(kind, 0, data=b"is this all?"))
    else:
        sim.backend.open(b"the backend speaks first")
    sim.run(20)

    assert (sim.client.reset_code, stream_capsules(sim.client)) == (h2.PROTOCOL_ERROR, [])
    assert FIN not in [stream.end for stream in sim.backend.accepted]
    [line] = [fields for event, fields in logged if event == "session"]
    assert line["hint"] == "try h2_dialect: draft-14 or draft-15 on the listener"
    assert_nothing_is_left(sim, sim.gateway)


def test_datagrams_need_no_such_proof():
    sim = Simulation(raw_h2(settings=H2_DRAFT_14), "h3").ask()
    sim.run(20)
    sim.client.send_datagram(b"up")
    sim.backend.session.send_datagram(b"down")
    sim.settle()
    assert (sim.backend.datagrams, sim.client.capsules()) == ([b"up"], [(0, b"down")])


# SETTINGS.


@pytest.mark.parametrize("dialect", ["auto", "draft-15"])
def test_a_server_that_turns_webtransport_off_keeps_its_sessions_and_gets_no_more(dialect):
    settings = dict(H2_DRAFT_15)
    sim = Simulation("h3", raw_h2(dialect, settings=settings)).ask()
    client, backend = sim.client, sim.backend
    settings[0x2B60] = 0
    backend.send_settings({0x2B60: 0})
    sim.settle()

    assert sim.new_client().response.status == 502
    assert [len(each.headers) for each in sim.server.apps[:2]] == [1, 0]
    client.open(b"still here")
    sim.settle()
    assert stream_capsules(backend)[-1] == (TYPE_3C, b"\0still here")


@pytest.mark.parametrize("settings", [h3.BASE, {**h3.DRAFT_15, 0x2C7CF000: 0}, {0x2C7CF000: 1}])
def test_an_http3_server_without_what_is_required_is_told_so(settings):
    sim = Simulation("h2", raw_h3(settings=settings)).ask()
    sim.run(2)
    assert (sim.client.response.status, sim.server.apps[0].failure) == (502, 0x212C0D48)


def test_wt_enabled_above_1_is_a_connection_error():
    sim = Simulation("h2", raw_h3(settings={**h3.DRAFT_14, 0x2C7CF000: 2})).ask()
    sim.run(2)
    assert (sim.client.response.status, sim.server.apps[0].failure) == (502, 0x109)

    sim = Simulation("h2", raw_h2("draft-15", settings={**H2_DRAFT_15, 0x2B60: 2})).ask()
    assert (sim.client.response.status, sim.server.apps[0].goaway) == (502, h2.PROTOCOL_ERROR)


# Requests and responses.


@pytest.mark.parametrize("init", ["u=", "u=1.5", "bl=-1", "br=(1)"])
@pytest.mark.parametrize("settings", [H2_DRAFT_14, H2_DRAFT_15])
def test_a_bad_webtransport_init_gets_400(settings, init):
    sim = Simulation(raw_h2(settings=settings), "h3").ask(("webtransport-init", init))
    assert (sim.client.fields[":status"], sim.server.apps) == ("400", [])
    assert_nothing_is_left(sim, sim.gateway)


@pytest.mark.parametrize(
    ("choice", "status", "code"), [('"z"', 502, 0x0817B3DD), ('"a"', 200, None), ("z", 200, None)]
)
def test_a_choice_that_was_not_offered_is_wt_alpn_error(choice, status, code):
    backend = raw_h3(settings=h3.DRAFT_15, response=[*raw.OK, ("wt-protocol", choice)])
    sim = Simulation("h2", backend).ask(offer=["a"])
    assert (sim.client.response.status, sim.server.apps[0].reset_code) == (status, code)


CONTENT = [("content-type", "text/plain"), ("content-length", "0")]


@newest
@pytest.mark.parametrize("field", CONTENT)
def test_a_request_that_describes_content_is_malformed(peer, field):
    sim = Simulation(peer, "h2").ask(field)
    assert (sim.client.reset_code, sim.server.apps) == (sim.client.malformed, [])


@pytest.mark.parametrize(
    "response", [*([*raw.OK, f] for f in CONTENT), *([(":status", s)] for s in ("204", "206"))]
)
@pytest.mark.parametrize(("script", "settings"), [(raw_h3, h3.DRAFT_15), (raw_h2, H2_DRAFT_15)])
def test_so_is_such_an_acceptance(script, settings, response):
    sim = Simulation("h2", script(settings=settings, response=response)).ask()
    backend = sim.server.apps[0]
    assert (sim.client.response.status, backend.reset_code) == (502, backend.malformed)


@newest
def test_a_refusal_may_describe_content(peer):
    refusal = [(":status", "403"), CONTENT[0]]
    sim = Simulation(peer, raw_h3(settings=h3.DRAFT_15, response=refusal)).ask()
    assert sim.client.fields == dict(refusal)


@newest
def test_what_an_older_draft_allows_is_not_passed_to_a_newer(peer):
    older = raw_h3(settings=h3.DRAFT_02, response=[(":status", "204"), CONTENT[0]])
    assert Simulation(peer, older).ask().client.fields == {":status": "200"}
    assert "content-type" not in Simulation(older, peer).ask(CONTENT[0]).backend.fields


# Capsules.


@newest
def test_a_close_that_is_not_utf8_is_an_error(between, peer):
    sim = between(peer, "h2")
    sim.near.send(raw.close(7, b"caf\xe9"))
    sim.settle()
    assert (sim.near.reset_code, type(sim.far.ending)) == (sim.near.malformed, Aborted)


@newest
def test_and_one_from_an_older_draft_is_made_valid(between, peer):
    sim = between(peer, raw_h2())
    sim.far.send(raw.close(7, b"\xe9" * 1024), fin=True)
    sim.settle()
    assert sim.near.capsules()[-1] == (raw.CLOSE, (7).to_bytes(4) + "\ufffd".encode() * 341)


@pytest.mark.parametrize("capsule", [(raw.RESET, 0), (raw.STOP,)])
@pytest.mark.parametrize(("code", "reset"), [(2**32 - 1, None), (2**32, h2.PROTOCOL_ERROR)])
@pytest.mark.parametrize("dialect", ["draft-14", "draft-15"])
def test_a_stream_code_above_32_bits_is_a_session_error(between, dialect, code, reset, capsule):
    sim = between(raw_h2(dialect, settings=H2_DRAFT_15), "h3")
    sim.near.send(raw.capsule(capsule[0], int(not sim.near.is_client), code, *capsule[1:]))
    sim.settle()
    assert sim.near.reset_code == reset


# `:protocol: webtransport` from a client of HTTP/3 draft 15.


def test_the_older_token_means_capsules_over_http3():
    sim = Simulation(raw_h3(settings=h3.DRAFT_15), "h3")
    sim.ask(("webtransport-init", "bl=2000000"), protocol="webtransport")
    assert sim.client.fields["webtransport-init"] == "u=524288, bl=524288, br=524288"
    sim.client.send(raw.capsule(TYPE_3C, 0, data=b"in") + raw.capsule(TYPE_3B, 0))
    sim.client.send(raw.capsule(raw.DATAGRAM, data=b"datagram"))
    sim.settle()
    assert (contents(sim.backend), sim.backend.datagrams) == ([(b"in", FIN)], [b"datagram"])

    sim.backend.accepted[0].write(bytes(400_000))
    sim.backend.accepted[0].finish()
    sim.backend.session.send_datagram(b"back")
    sim.run(3)
    *pieces, last = stream_capsules(sim.client)
    assert (sum(len(body) - 1 for _, body in pieces), last) == (400_000, (TYPE_3B, b"\0"))
    assert (raw.DATAGRAM, b"back") in sim.client.capsules()

    sim.client.send(raw.close(5, b"done"), fin=True)
    sim.settle()
    assert sim.backend.ending == Closed(5, "done")
    assert_nothing_is_left(sim, sim.gateway)


def test_unless_the_client_also_announces_a_draft_that_has_it():
    sim = Simulation(raw_h3(settings=h3.DRAFT_14 | h3.DRAFT_15), "h2").ask(protocol="webtransport")
    sim.client.open(b"native")
    sim.client.send(2 * raw.capsule(raw.MAX_DATA, 1 << 30))
    sim.settle()
    assert (contents(sim.backend), sim.client.reset_code) == ([(b"native", None)], None)
