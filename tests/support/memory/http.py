"""One end of an ordinary request."""

from wtproxy.transports.request_stream import NullListener


class HttpPeer(NullListener):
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
