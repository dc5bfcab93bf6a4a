"""The ends of a gateway under test: the one that says the input, and the one that may hear it."""

from tests.fuzz.registry import pieces
from tests.support.memory import HttpPeer
from wtproxy.wire.messages import HttpRequest, write_http_request

#: Each seed ends by sending this. If the far end hears it, the gateway took all that came before.
MARK = b"through"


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


def feed(sim, send, data, backend=None):
    """`backend` answers each ordinary request once it has all of it, and a tunnel at once."""
    for piece in pieces(data):
        send(piece)
        sim.settle(0.01)
        for each in backend.requests if backend else ():
            is_due = each.ended or each.request.protocol
            if is_due and not (each.failure or each.stream.sent_headers):
                each.answer(body=b"an answer", end=each.ended)
                sim.settle(0.01)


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
