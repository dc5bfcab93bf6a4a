"""An ordinary request's two ends with a gateway between them, in the simulated world."""

from tests.support.sim import World
from wtproxy.transports.request_stream import NullListener
from wtproxy.wire import messages
from wtproxy.wire.messages import HttpRequest

VERSIONS = ["http1", "h2", "h3"]


class Party(NullListener):
    """Remembers what came on a stream."""

    def __init__(self, stream, request=None):
        super().__init__(stream)
        self.request = request
        self.blocks, self.body = [], bytearray()
        self.ended, self.failure = False, None
        self.reading = True
        self._unreleased = 0

    @property
    def statuses(self):
        return [int(block[b":status"]) for block in self.blocks if b":status" in block]

    def answer(self, status=200, body=b"", fields=(), *, end=True):
        self.stream.send_headers([(b":status", b"%d" % status), *fields])
        self.write(body, end=end)

    def write(self, body=b"", *, end=False):
        if body:
            self.stream.send_body(body)
        if end:
            self.stream.end()

    def resume(self):
        self.reading = True
        self.on_body(b"")

    def on_headers(self, block):
        self.blocks.append(dict(block))

    def on_body(self, data):
        self.body += data
        self._unreleased += len(data)
        if self.reading:
            self.stream.release(self._unreleased)
            self._unreleased = 0

    def on_end(self):
        self.ended = True

    def on_abort(self, failure, code):
        self.failure = failure


class Route:
    """`keys` are the gateway's."""

    def __init__(self, client, origin, **keys):
        self.world = world = World()
        self.served = []
        address, self.origin = world.serve(lambda _: self)
        self.gateway = world.gateway(world.upstream(address, origin), **keys)
        self.client_version = client
        self.connection = None

    def on_request(self, stream, request):
        self.served.append(Party(stream, request))

    def send(self, method=b"GET", fields=(), *, path=b"/", protocol=None):
        """Return the client's party. Only GET and HEAD are ended."""
        if not (self.connection and self.connection.can_open):
            address = self.gateway.address
            self.connection = self.world.connect(address, self.client_version, sessions=False)
        client = Party(self.connection.open_request())
        request = HttpRequest(b"localhost", path, tuple(fields), method, protocol)
        end = method in (b"GET", b"HEAD")
        client.stream.send_headers(messages.write_http_request(request), end=end)
        return client

    def begin(self, *arguments, **keys):
        """Return both parties, once the request has reached the origin."""
        client, count = self.send(*arguments, **keys), len(self.served)
        self.world.until(lambda: len(self.served) > count)
        self.world.settle()
        return client, self.served[-1]

    def assert_clean(self):
        self.world.settle()
        gateway = self.gateway
        assert (gateway.fetches, gateway.context.counters.buffered) == (set(), 0)
        assert [server.load for server in gateway.upstreams["app"].servers] == [0]
