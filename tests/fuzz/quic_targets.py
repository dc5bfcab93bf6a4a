"""HTTP/3's stream headers, SETTINGS, frames and datagrams, through a whole gateway."""

from tests.abuse import raw_h3 as h3
from tests.abuse.raw_h2 import connect_fields
from tests.fuzz.harness import CUT, choose, gateway_under_attack, pieces, target
from tests.fuzz.tcp_targets import CAPSULES
from wtproxy.quic.handshake import client_configuration
from wtproxy.quic.lane import Lane


class _Deaf:
    """The handler of a connection or a stream."""

    def __getattr__(self, name):
        return lambda *_: None

    def on_quic_stream(self, stream):
        stream.handler = self


_ACTIONS = ["uni", "bidi", "write", "finish", "reset", "stop", "datagram"]
_CONTROL = b"\0\x00" + h3.frame(h3.SETTINGS, 0x33, 1, 0x14E9CD29, 9, 0x2B61, 99, 0x2B65, 9)
_SESSION = _CONTROL + CUT + b"\1" + h3.headers(connect_fields()) + CUT


@target(
    _SESSION
    + CUT.join([b"\1\x40\x41\0hello", b"\3\2", b"\0\x40\x54\0hi", b"\4\3", b"\6\0datagram"]),
    _SESSION + b"\2\1" + h3.frame(h3.DATA, data=CAPSULES[3]) + CUT + b"\5\1",
    b"\0\x40\x54\0early" + CUT + b"\6\0early" + CUT + _SESSION + b"\2\1" + h3.frame(0x7, 0),
    _CONTROL + h3.frame(0xF0700, 0, data=b"u=1") + CUT + b"\0\2\x20" + CUT + b"\0\3",
)
def h3_streams(data):
    """Each piece is an action, then for some a stream, and then its bytes."""
    with gateway_under_attack("h3", "h2") as (world, gateway, _):
        context, streams = world.context(), []
        configuration = client_configuration(context, "localhost", world.tls.ca)
        quic = world.connect_quic(context, gateway.address, configuration)
        quic.handler = _Deaf()
        world.settle(0.01)
        for piece in pieces(data):
            action, piece = choose(piece, _ACTIONS)
            if action == "datagram":
                quic.send_datagram(Lane(context), piece[:1000])
            elif action in ("uni", "bidi"):
                streams.append(quic.open(unidirectional=action == "uni"))
                streams[-1].handler = quic.handler
                streams[-1].write(piece)
            elif streams:
                _act(action, *choose(piece, streams))
            world.settle(0.01)


def _act(action, stream, data):
    if action == "stop":
        if not stream.unidirectional:
            stream.stop(len(data))
    elif action == "reset":
        stream.reset(len(data))
    elif not stream.ended:
        stream.write(data, fin=action == "finish")
