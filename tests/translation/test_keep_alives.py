"""Rule E6, with an idle timeout of 30 s: who is pinged, and when silence ends a connection."""

import pytest

from tests.support import sim_raw_h2 as h2
from tests.translation.rig import Rig, both_versions, raw_h2
from wtproxy.session.events import Aborted


def pings(peer):
    if isinstance(peer, h2.RawH2):
        return sum(frame[:2] == (h2.PING, 0) for frame in peer.frames)
    return len(peer.frames("ping"))


@pytest.mark.parametrize("backend", ["h3", "h3/draft-02", "h2", "h2/wtheaders", "websocket"])
@pytest.mark.parametrize("client", ["h3", "h2", "websocket", "websocket/h2"])
def test_a_quiet_session_stays_up(client, backend):
    rig = Rig(client, backend).ask()
    rig.world.run(300)
    rig.client.open(b"still there?")
    rig.settle()
    assert rig.backend.accepted[0].data == b"still there?"


@both_versions
def test_a_quiet_peer_is_pinged_every_15_seconds(between, script):
    rig = between(script(), "h2")
    before = pings(rig.near)
    rig.world.run(14)
    assert pings(rig.near) == before
    rig.world.run(50)
    assert pings(rig.near) == before + 4


@both_versions
def test_a_peer_that_talks_is_not_pinged(between, script):
    rig = between(script(), "h2")
    before = pings(rig.near)
    for _ in range(10):
        rig.world.run(13)
        rig.near.send_datagram(b"here")
    assert pings(rig.near) == before


@pytest.mark.parametrize("last_word", [1, 7, 14, 16])
def test_a_tcp_peer_is_given_up_30_seconds_after_its_last_word(between, last_word):
    rig = between(raw_h2(), "h3")
    rig.world.run(last_word)
    rig.near.send_datagram(b"last")
    rig.near.wants_input = False
    rig.world.run(29.9)
    assert rig.far.ending is None
    rig.world.run(1)
    assert isinstance(rig.far.ending, Aborted)
