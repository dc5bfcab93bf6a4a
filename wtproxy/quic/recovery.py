"""aioquic's loss recovery (RFC 9002), on records that may stand for many packets each.

A run is cut up before aioquic sees anything that does not treat all its packets alike. So losses
are found and repaired packet by packet, and only a clean path gets the cheap bookkeeping.
"""

import math
from collections.abc import Callable, Iterable

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.logger import QuicLoggerTrace
from aioquic.quic.packet_builder import QuicSentPacket
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import QuicPacketRecovery, QuicPacketSpace

from wtproxy.quic.congestion import Pacer, Reno
from wtproxy.quic.mtu import SAFE_SIZE, PathMtu
from wtproxy.quic.sent import Probe, Run, largest_size

#: Packets that hold only an ACK need no answer, so a peer could make us remember any number.
_MOST_UNANSWERED = 256


class Recovery(QuicPacketRecovery):
    def __init__(
        self,
        configuration: QuicConfiguration,
        send_probe: Callable[[], None],
        trace: QuicLoggerTrace | None,
    ) -> None:
        super().__init__(
            congestion_control_algorithm="reno",
            initial_rtt=configuration.initial_rtt,
            max_datagram_size=SAFE_SIZE,
            peer_completed_address_validation=not configuration.is_client,
            send_probe=send_probe,
            quic_logger=trace,
        )
        self.mtu = PathMtu()
        self._cc = self._reno = Reno(self.mtu)
        self._pacer = self.pacer = Pacer(self._reno)

    def on_new_path(self, now: float, *, is_same_host: bool) -> None:
        """A new port alone is most likely a NAT's doing, on the same path (RFC 9000 §9.4)."""
        self.mtu.restart()
        if not is_same_host:
            self._reno.restart(now)
            self._rtt_initialized, self._rtt_min = False, math.inf

    @property
    def room(self) -> int:
        """The bytes that the congestion window has left."""
        return self._cc.congestion_window - self._cc.bytes_in_flight

    def on_packet_sent(self, *, packet: QuicSentPacket, space: QuicPacketSpace) -> None:
        unanswered = len(space.sent_packets) - space.ack_eliciting_in_flight
        if packet.in_flight or unanswered < _MOST_UNANSWERED:
            super().on_packet_sent(packet=packet, space=space)
        else:
            space.largest_sent_packet = packet.packet_number

    def on_ack_received(
        self, *, ack_rangeset: RangeSet, ack_delay: float, now: float, space: QuicPacketSpace
    ) -> None:
        newest = ack_rangeset[-1]
        _cut_runs(space, newest.start, newest.stop)
        super().on_ack_received(
            ack_rangeset=ack_rangeset, ack_delay=ack_delay, now=now, space=space
        )

    def reschedule_data(self, *, now: float, speed_up_handshake: bool = False) -> None:
        # aioquic sends the oldest record again, which must be one packet (RFC 9002 §6.2.4).
        space = self.spaces[-1]
        oldest = next((sent for sent in space.sent_packets.values() if sent.is_ack_eliciting), None)
        if isinstance(oldest, Run):
            _cut_runs(space, oldest.first, oldest.first + 1)
        super().reschedule_data(now=now, speed_up_handshake=speed_up_handshake)

    def _on_packets_lost(
        self,
        *,
        congestion_event: bool = True,
        now: float,
        packets: Iterable[QuicSentPacket],
        persistent_congestion: bool = False,
        space: QuicPacketSpace,
    ) -> None:
        ordinary = []
        for sent in packets:
            assert sent.sent_time is not None
            if isinstance(sent, Probe):  # RFC 9000 §14.4
                super()._on_packets_lost(
                    congestion_event=False, now=now, packets=[sent], space=space
                )
            else:
                ordinary.append(sent)
                self.mtu.on_lost(largest_size(sent), sent.sent_time, now)
        if ordinary:
            super()._on_packets_lost(
                congestion_event=congestion_event,
                now=now,
                packets=ordinary,
                persistent_congestion=persistent_congestion,
                space=space,
            )


def _cut_runs(space: QuicPacketSpace, start: int, stop: int) -> None:
    """Leave no run with more than one packet below `start`, and none that straddles `stop`."""
    front: dict[int, QuicSentPacket] = {}
    cuts = 0
    for number, sent in space.sent_packets.items():
        if isinstance(sent, Run):
            while sent.first < min(stop, number) and (sent.first < start or number >= stop):
                head = sent.cut(1 if sent.first < start else stop - sent.first)
                front[head.packet_number] = head
                cuts += 1
        front[number] = sent
        if number >= stop:
            break
    if cuts:  # aioquic relies on the records being in order
        space.sent_packets = front | space.sent_packets
        space.ack_eliciting_in_flight += cuts
