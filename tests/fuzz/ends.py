"""The ends of a gateway under test: the one that says the input, and the one that may hear it."""

from tests.fuzz.registry import choose, pieces
from tests.support.memory import HttpPeer, Server
from wtproxy.session.states import SessionState, StreamState
from wtproxy.wire.errors import Code
from wtproxy.wire.messages import HttpRequest, write_http_request

#: Each seed ends by sending this. If the far end hears it, the gateway took all that came before.
MARK = b"through"
#: A piece that begins so is not sent. Its next byte picks what the other end does.
_FAR = b"\xfd"
_FAR_ACTIONS = ["open", "write", "finish", "reset", "stop", "drain", "close", "abort", "wait"]


def busy_link(sim, gateway, backend, hop):
    """A session with a stream from each end."""
    link = sim.join(backend, gateway.address, hop)
    link.client.open(b"from the client")
    link.backend.open(b"from the backend")
    sim.settle()
    return link


def ask_for(sim, gateway, kind):
    """Return an HTTP/2 client that has asked for a "session", or has sent a "request"."""
    connection = sim.connect(gateway.address, "h2")
    if kind == "session":
        client = sim.open_session(connection, wait=False)
        client.open(b"from the client")
    else:
        client = HttpPeer(connection.open_request())
        client.stream.send_headers(write_http_request(HttpRequest(b"a", method=b"POST")))
        client.write(b"from the client", end=True)
    sim.settle(0.01)
    return client


def feed(sim, send, data, far):
    """`far` is the other end: an `App`, an `HttpPeer`, or a `Server` with any number of them."""
    for piece in pieces(data):
        ends = [*far.apps, *far.requests] if isinstance(far, Server) else [far]
        if not piece.startswith(_FAR):
            send(piece)
        elif (action := choose(piece[1:], _FAR_ACTIONS)[0]) == "wait":
            sim.run(35)
        else:
            for end in ends:
                (_act_on_request if isinstance(end, HttpPeer) else _act_on_session)(end, action)
        sim.settle(0.01)


def far_does(*actions):
    """The pieces that make the other end act."""
    return [_FAR + bytes([_FAR_ACTIONS.index(action)]) for action in actions]


#: The later part of a seed, in which the other end does all that it can.
FAR_ENDINGS = (
    far_does("open", "write", "finish", "drain", "close"),
    far_does("reset", "stop", "wait", "abort"),
)


def _act_on_session(app, action):
    session, streams = app.session, list(app._streams.values())
    if app.ending or session.state is not SessionState.OPEN:
        return
    if action == "open":
        app.open(b"a")
        app.open(b"b", unidirectional=True)
        session.send_datagram(b"c")
        session.send_capsule(0x1234, b"d")
    elif action in ("drain", "close", "abort"):
        getattr(session, action)()
    for each in streams:
        if action == "stop" and each.stream.receiving is StreamState.OPEN:
            each.stop(7)
        elif each.stream.sending is not StreamState.OPEN:
            continue
        elif action == "write":
            each.write(bytes(5000))
        elif action == "finish":
            each.finish()
        elif action == "reset":
            each.reset(7, each.stream.written)


def _act_on_request(peer, action):
    stream = peer.stream
    if peer.failure or stream.sent_end:
        return
    if action in ("reset", "abort"):
        stream.abort(Code.CANCELLED)
        peer.failure = "aborted by the input"
    elif not stream.sent_headers:
        peer.answer(body=b"an answer", end=action == "finish")
    else:
        peer.write(bytes(5000), end=action == "finish")


def heard_mark(*ends):
    """Each of `ends` is an `App` or an `HttpPeer`."""

    def heard(end):
        if isinstance(end, HttpPeer):
            return end.request, end.body
        return end.events, [stream.data for stream in end._streams.values()]

    return MARK.decode() in repr([heard(end) for end in ends])


class Script:
    """One end of a TCP connection, which says what it is given and hears nothing."""

    failure, abrupt, wants_input = None, False, True

    def __init__(self):
        self._unsaid, self.on_output = b"", lambda: None

    def say(self, data):
        self._unsaid += data
        self.on_output()

    def take_output(self):
        data, self._unsaid = self._unsaid, b""
        return data

    def on_connected(self, *_):
        pass

    receive = receive_eof = lost = on_connected
