"""From a client's request to its answer."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h3 as h3
from tests.support.sim_apps import FIN
from tests.translation.leftovers import assert_nothing_is_left
from tests.translation.rig import Rig, both_versions, raw_h3, undecided
from wtproxy.core.counters import Drop
from wtproxy.core.limits import Limits
from wtproxy.session.events import Closed
from wtproxy.wire.messages import Response


def test_the_client_is_accepted_only_after_the_backend_has_accepted(pair):
    rig = undecided(*pair).ask()
    rig.world.run(3)
    assert rig.client.response is None

    rig.answer(Response(200, ((b"x-room", b"7"),)))

    assert rig.client.response == Response(200, ((b"x-room", b"7"),))


@pytest.mark.parametrize("status", [302, 401, 503])
def test_any_other_status_arrives_with_its_fields_and_no_redirect_is_followed(pair, status):
    refusal = Response(status, ((b"location", b"https://localhost/elsewhere"), (b"x-why", b"no")))
    rig = undecided(*pair).ask()
    rig.answer(refusal)

    assert rig.client.response == refusal
    assert len(rig.backends) == 1
    assert_nothing_is_left(rig.world, rig.gateway)


def send_ahead(rig):
    rig.ask()
    rig.client.session.send_datagram(b"early")
    rig.client.session.send_capsule(0x17, b"grease")
    rig.client.open(b"first").finish()
    rig.settle()
    assert rig.backend.events == []


@pytest.mark.parametrize("backend", ["h3", "h2"])
@pytest.mark.parametrize("client", ["h3", "h2"])
class TestWhatAClientSendsAheadOfTheResponse:
    def test_is_delivered_if_the_session_is_accepted(self, client, backend):
        send_ahead(rig := undecided(client, backend))
        rig.answer()

        assert [(stream.data, stream.end) for stream in rig.backend.accepted] == [(b"first", FIN)]
        assert (rig.backend.datagrams, rig.backend.capsules) == ([b"early"], [(0x17, b"grease")])

    def test_is_dropped_and_counted_if_it_is_refused(self, client, backend):
        send_ahead(rig := undecided(client, backend))
        rig.answer(Response(403))

        assert rig.backend.events == []
        assert rig.counters.dropped_bytes == {Drop.NO_SESSION: 5}
        assert (
            rig.counters.dropped_datagrams == rig.counters.dropped_capsules == {Drop.NO_SESSION: 1}
        )
        assert_nothing_is_left(rig.world, rig.gateway)

    def test_is_bounded(self, client, backend):
        rig = undecided(client, backend, limits=Limits(datagram_queue=2000)).ask()
        for number in range(10):
            rig.client.session.send_datagram(bytes([number]) * 900)
        rig.client.open(bytes(600_000))
        rig.settle()
        assert rig.counters.buffered <= Limits().stream_window

        rig.answer()
        assert [payload[0] for payload in rig.backend.datagrams] == [8, 9]
        assert len(rig.backend.accepted[0].data) == 600_000


@both_versions
def test_a_whole_session_may_come_ahead_of_the_response(script):
    rig = undecided(script(), "h2").ask()
    rig.client.write(rig.client.open(), b"all of it", fin=True)
    rig.settle()
    rig.client.send(raw.close(5, b"done"), fin=True)
    rig.settle()
    rig.answer()

    assert (rig.backend.accepted[0].data, rig.backend.accepted[0].end) == (b"all of it", FIN)
    assert rig.backend.ending == Closed(5, "done")


@pytest.mark.parametrize("client", ["h3", "h2", "websocket"])
def test_what_a_backend_sends_ahead_of_its_response_is_delivered_after_it(client):
    rig = Rig(client, raw_h3(response=None)).ask()
    rig.backend.open(b"eager")
    rig.backend.send_datagram(b"early")
    rig.settle()
    assert rig.client.events == []

    rig.backend.send_headers(rig.backend.session, raw.OK)
    rig.settle()
    assert (rig.client.accepted[0].data, rig.client.datagrams) == (b"eager", [b"early"])


def test_streams_that_overtake_their_request_are_held_up_to_the_limit():
    rig = Rig(raw_h3(), "h2", limits=Limits(early_streams=2))
    peer = rig.client
    peer.session = peer.new_id()
    ids = [peer.open(b"%d" % number) for number in range(3)]
    peer.send_datagram(b"early")
    rig.settle()
    peer.send_headers(peer.session, raw.connect())
    rig.settle()

    assert [stream.data for stream in rig.backend.accepted] == [b"0", b"1"]
    assert rig.backend.datagrams == [b"early"]
    assert peer.resets == peer.stops == {ids[2]: h3.BUFFERED_STREAM_REJECTED}


def test_a_request_that_overtakes_the_settings_waits_for_them():
    rig = Rig(raw_h3(settings=None), "h2").ask()
    assert rig.backends == []

    rig.client.send_settings(h3.DRAFT_14)
    rig.settle()
    assert rig.client.fields[":status"] == "200"


@both_versions
def test_an_interim_response_is_not_the_answer(script):
    rig = Rig("h3", script(response=[(":status", "103")])).ask()
    assert rig.client.events == []

    rig.backend.send_headers(rig.backend.session, raw.OK)
    rig.settle()
    assert rig.client.response.status == 200
