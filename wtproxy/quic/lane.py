"""A session's share of a connection: its streams and datagrams, and whose turn it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wtproxy.session.context import Context
from wtproxy.session.datagrams import DatagramQueue
from wtproxy.session.priority import DEFAULT_WEIGHT
from wtproxy.session.scheduler import Callback

if TYPE_CHECKING:
    from wtproxy.quic.stream import Stream


class Lane:
    """Streams take turns. Datagrams get as many bytes as all streams together."""

    def __init__(self, context: Context, on_datagrams_sent: Callback = lambda: None) -> None:
        self.weight = DEFAULT_WEIGHT
        #: The bytes that its streams hold until the peer acknowledges them.
        self.unacknowledged = 0
        self.datagrams = DatagramQueue(context)
        self.ready: dict[Stream, None] = {}
        self._on_datagrams_sent = on_datagrams_sent
        #: Datagram bytes less stream bytes, sent while both were waiting.
        self._lead = 0

    @property
    def next_datagram(self) -> bytes | None:
        """The datagram to send now, or None if it is the streams' turn."""
        if self.datagrams.items and (self._lead <= 0 or not self.ready):
            return self.datagrams.items[0]
        return None

    def datagram_sent(self, size: int) -> None:
        self.datagrams.pop()
        self._lead = self._lead + size if self.ready else 0
        if not self.datagrams.items:
            self._on_datagrams_sent()

    def stream_sent(self, stream: Stream, size: int) -> None:
        stream.on_sent()
        del self.ready[stream]
        self.ready[stream] = None
        self._lead = self._lead - size if self.datagrams.items else 0
