"""What loss recovery remembers of the packets that a burst sent."""

from typing import Any

from aioquic.quic.packet import QuicPacketType
from aioquic.quic.packet_builder import QuicDeliveryHandler, QuicSentPacket
from aioquic.quic.stream import QuicStreamSender
from aioquic.tls import Epoch


class Sent(QuicSentPacket):
    """aioquic's record of a packet, with what never varies left to the class."""

    epoch = Epoch.ONE_RTT
    packet_type = QuicPacketType.ONE_RTT
    is_crypto_packet = False

    def __init__(self, number: int) -> None:
        self.packet_number = number
        self.in_flight = self.is_ack_eliciting = False
        self.delivery_handlers = []


class Probe(Sent):
    """A packet of a size that the path has yet to carry. Its loss says nothing of congestion."""


class Run(Sent):
    """Consecutive packets, which aioquic takes for one large one with the number of the last.

    They hold datagrams, or else a stream's bytes from `start` to `stop`, `step` in each.
    """

    in_flight = is_ack_eliciting = True

    def __init__(
        self,
        first: int,
        sizes: list[int],
        sender: QuicStreamSender | None = None,
        start: int = 0,
        stop: int = 0,
        step: int = 0,
        fin: bool = False,
    ) -> None:
        self.first = first
        self.packet_number = first + len(sizes) - 1
        self.sizes = sizes
        self.sent_bytes = sum(sizes)
        self._sender = sender
        self._start, self._stop, self._step, self._fin = start, stop, step, fin

    @property
    def delivery_handlers(self) -> list[tuple[QuicDeliveryHandler, Any]]:  # type: ignore[override]
        if self._sender is None:
            return []
        return [(self._sender.on_data_delivery, (self._start, self._stop, self._fin))]

    def cut(self, count: int) -> "Run":
        """Split off the first `count` packets, which must not be all."""
        middle = self._start + count * self._step
        head = Run(self.first, self.sizes[:count], self._sender, self._start, middle, self._step)
        head.sent_time = self.sent_time
        self.first += count
        del self.sizes[:count]
        self.sent_bytes -= head.sent_bytes
        self._start = middle
        return head


def largest_size(sent: QuicSentPacket) -> int:
    return max(sent.sizes) if isinstance(sent, Run) else sent.sent_bytes
