"""Abrupt ends and drains."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h2 as h2
from tests.support import sim_raw_h3 as h3
from tests.translation.leftovers import assert_nothing_is_left
from tests.translation.rig import Rig, both_versions, raw_h2, raw_h3
from wtproxy.session.events import Aborted


@pytest.mark.parametrize("how", ["abort", "connection closed", "silence"])
def test_an_abrupt_end_is_abrupt_on_the_other_hop_and_no_stream_gets_a_fin(session, how):
    rig = session()
    rig.near.open(b"unfinished")
    rig.settle()
    if how == "abort":
        rig.near.session.abort()
    elif how == "connection closed":
        rig.near.session._connection.close()
    else:
        rig.near_weather.loss, rig.near_weather.frozen = 1, True

    ending = rig.world.until(lambda: rig.far.ending, patience=45 if how == "silence" else 0.1)
    assert isinstance(ending, Aborted)
    assert rig.far.accepted[0].end is None
    rig.near_weather.frozen = False
    assert_nothing_is_left(rig.world, rig.gateway)


@pytest.mark.parametrize(("far", "code"), [(raw_h2, h2.CANCEL), (raw_h3, h3.REQUEST_CANCELLED)])
@pytest.mark.parametrize(
    ("near", "own"), [(raw_h2, 0), (raw_h2, 8), (raw_h3, 0x100), (raw_h3, 0x10C)]
)
def test_a_reset_connect_stream_is_a_reset_onward_whatever_its_code(between, near, own, far, code):
    rig = between(near(), far())
    rig.near.abort(own)
    rig.settle()
    assert (rig.far.reset_code, rig.far.finished, rig.far.sent(raw.CLOSE)) == (code, set(), [])


def test_a_drain_passes_through_and_the_session_goes_on(session, pair):
    rig = session()
    rig.near.session.drain()
    rig.settle()
    rig.far.open(b"still here")
    rig.settle()
    # A drain would stall the one implementation of the WebSocket carriage.
    assert (rig.far.draining, rig.near.draining) == ("websocket" not in pair, False)
    assert rig.near.accepted[0].data == b"still here"


@pytest.mark.parametrize("backend", [raw_h2, raw_h3])
@both_versions
def test_a_backends_goaway_becomes_a_drain_capsule_on_each_of_its_sessions(script, backend):
    rig = Rig(script(), backend())
    client, sessions = rig.client, [rig.ask().client.session for _ in range(2)]
    leaving = rig.backend
    leaving.go_away()
    rig.settle()
    assert [client.capsules(session).count((0x78AE, b"")) for session in sessions] == [1, 1]

    client.open(b"a new stream")
    rig.settle()
    assert list(leaving.streams.values()) == [b"a new stream"]
    assert rig.ask().client.fields[":status"] == "200"
    assert (len(rig.backends), client.sent(raw.DRAIN)) == (2, [])


def test_a_connection_that_dies_before_a_requests_headers_leaves_no_timer():
    rig = Rig(raw_h3(), "h2")
    rig.client.write(rig.client.new_id(), b"\x01\x20half a block")
    rig.settle()
    rig.client.disconnect()
    assert_nothing_is_left(rig.world, rig.gateway, seconds=2)


@pytest.mark.parametrize(("settings", "frames"), [(h3.DRAFT_02, [4]), (h3.DRAFT_14, [4, 7])])
def test_our_own_drain_sends_no_goaway_to_a_connection_of_one_session(settings, frames):
    rig = Rig(raw_h3(settings=settings), "h2").ask()
    rig.gateway.drain()
    rig.settle()
    assert [kind for kind, _ in raw.records(rig.client.data[3][1:])] == frames
    assert rig.client.sent(raw.DRAIN) == [()]
    assert rig.ask().client.reset_code == h3.REQUEST_REJECTED
