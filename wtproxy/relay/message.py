"""One ordinary HTTP message, from the stream where it is read to the one where it is written."""

from collections import deque

from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB
from wtproxy.transports.request_stream import RequestStream
from wtproxy.wire import fields
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields

#: Interim responses have no flow control, so only this many may go ahead of a response.
_MOST_HEADS = 16
#: What the sink may have queued before the source's bytes wait here.
_BACKLOG = 256 * KIB


class Message:
    """Holds what arrives until `forward`. The source gets credit only for what the sink took."""

    def __init__(self, source: RequestStream) -> None:
        #: Bytes of body that the sink took.
        self.forwarded = 0
        #: Whether the source has ended, and whether the sink has been told.
        self.ended = self.complete = False
        self.trailers: Fields | None = None
        self._source = source
        self._counters = source.context.counters
        self._heads: deque[Fields] = deque()
        self._head_count = 0
        self._expected = False
        self._remaining: int | None = None
        self._body = bytearray()

    @property
    def held(self) -> int:
        return len(self._body)

    def expect(self, length: int | None) -> None:
        """A body may come now. One of any other length is malformed (RFC 9113 §8.1.1)."""
        self._expected, self._remaining = True, length

    def add_interim(self, block: Fields) -> None:
        self._head_count += 1
        if self._head_count >= _MOST_HEADS:
            raise Violation(Code.EXCESSIVE_LOAD, "too many interim responses")
        self.add_head(block)

    def add_head(self, block: Fields) -> None:
        self._heads.append(block)

    def add_body(self, data: bytes) -> None:
        self._source.account.add(len(data))
        self._body += data
        if self._remaining is not None:
            self._remaining -= len(data)
        if not self._expected or self.trailers is not None or (self._remaining or 0) < 0:
            raise Violation(Code.MALFORMED, "more body than announced")

    def add_trailers(self, block: Fields) -> None:
        if self.trailers is not None:
            raise Violation(Code.MALFORMED, "trailers twice")
        self.trailers = fields.without(fields.split(block, ())[1], {b"content-length", b"host"})

    def end(self) -> None:
        if self._remaining:
            raise Violation(Code.MALFORMED, "less body than announced")
        self.ended = True

    def forward_heads(self, sink: RequestStream, *, end: bool = False) -> None:
        while self._heads:
            block = self._heads.popleft()
            sink.send_headers(block, end=end and not self._heads)

    def forward(self, sink: RequestStream) -> None:
        if self.complete:
            return
        self.forward_heads(sink, end=self.ended and not (self._body or self.trailers))
        if (count := min(len(self._body), _BACKLOG - sink.backlog)) > 0:
            sink.send_body(bytes(self._body[:count]))
            self.forwarded += count
            self._release(count)
        if self.ended and not self._body:
            self.complete = True
            if self.trailers:
                sink.send_trailers(self.trailers)
            sink.end()

    def rewind(self, block: Fields) -> None:
        """Start again for another sink, which is possible while nothing is `forwarded`."""
        self.complete = False
        self._heads = deque([block])

    def abandon(self) -> None:
        if self._body:
            self._counters.dropped_bytes[Drop.NO_SESSION] += len(self._body)
            self._release(len(self._body))

    def _release(self, count: int) -> None:
        del self._body[:count]
        self._source.account.add(-count)
        self._source.release(count)
