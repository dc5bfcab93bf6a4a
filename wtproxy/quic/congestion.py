"""How much may be sent, and when: aioquic's NewReno, and a pacer made for coarse timers."""

import math

from aioquic.quic.congestion.base import K_GRANULARITY, K_INITIAL_WINDOW
from aioquic.quic.congestion.reno import RenoCongestionControl
from aioquic.quic.packet_builder import QuicSentPacket
from aioquic.quic.recovery import QuicPacketPacer

from wtproxy.quic.mtu import LARGE_SIZE, SAFE_SIZE, PathMtu
from wtproxy.quic.sent import largest_size
from wtproxy.quic.slow_start import SlowStart

#: A burst may hold this many seconds' worth. Timers have a grain of a millisecond, and a wait
#: for half a burst can be that much late without slowing the sender down.
_BURST_TIME = 0.002
_SMALLEST_BURST = K_INITIAL_WINDOW * LARGE_SIZE
#: Windows a round trip. Slow start doubles the window in one (RFC 9002 §7.7).
_SLOW_START_GAIN, _GAIN = 2.0, 1.25


class Reno(RenoCongestionControl):
    """It counts bytes, so a run of packets moves it just as far as they would one by one."""

    def __init__(self, mtu: PathMtu) -> None:
        super().__init__(max_datagram_size=SAFE_SIZE)
        self._mtu = mtu
        self._slow_start = SlowStart()
        #: When half of the window was last in use.
        self._used_at = -math.inf

    def restart(self, now: float) -> None:
        """The loss of what is in flight now will not count."""
        self.congestion_window, self.ssthresh = K_INITIAL_WINDOW * SAFE_SIZE, None
        self._congestion_recovery_start_time, self._slow_start = now, SlowStart()

    @property
    def in_slow_start(self) -> bool:
        return self.ssthresh is None or self.congestion_window < self.ssthresh

    def on_packet_sent(self, *, packet: QuicSentPacket) -> None:
        assert packet.sent_time is not None
        self.bytes_in_flight += packet.sent_bytes
        if 2 * self.bytes_in_flight >= self.congestion_window:
            self._used_at = packet.sent_time

    def on_packet_acked(self, *, now: float, packet: QuicSentPacket) -> None:
        assert packet.sent_time is not None
        if packet.sent_bytes > SAFE_SIZE:
            self._mtu.on_acked(largest_size(packet))
        if packet.sent_time > self._used_at:  # an unused window proves nothing (RFC 9002 §7.8)
            self.bytes_in_flight -= packet.sent_bytes
        elif self.ssthresh is None and packet.sent_time > self._congestion_recovery_start_time:
            self.bytes_in_flight -= packet.sent_bytes
            self.congestion_window += self._slow_start.growth(packet.sent_bytes)
        else:
            self._max_datagram_size = self._mtu.size
            super().on_packet_acked(now=now, packet=packet)

    def on_rtt_measurement(self, *, now: float, rtt: float) -> None:
        in_use = now - rtt <= self._used_at + K_GRANULARITY
        if self.ssthresh is None and in_use and self._slow_start.is_over(rtt, now):
            self.ssthresh = self.congestion_window


class Pacer(QuicPacketPacer):
    """A bucket of bytes for the outbox. The few packets that aioquic makes are not held back."""

    def __init__(self, congestion: Reno) -> None:
        super().__init__(max_datagram_size=SAFE_SIZE)
        self._congestion = congestion
        #: Bytes a second, or 0 until a round trip has been measured.
        self._rate = 0.0
        self._size = self._left = float(_SMALLEST_BURST)
        self._at = 0.0

    def update_rate(self, congestion_window: int, smoothed_rtt: float) -> None:
        gain = _SLOW_START_GAIN if self._congestion.in_slow_start else _GAIN
        self._rate = gain * congestion_window / max(smoothed_rtt, 1e-6)
        self._size = max(_SMALLEST_BURST, self._rate * _BURST_TIME)

    def allowance(self, now: float) -> int:
        gain = (now - self._at) * self._rate if self._rate else self._size
        self._left, self._at = min(self._size, self._left + gain), now
        return int(self._left)

    def spend(self, size: int) -> None:
        self._left -= size

    @property
    def resume_at(self) -> float | None:
        """When to go on, if the bucket is what stopped a burst."""
        if self._left >= LARGE_SIZE or not self._rate:
            return None
        return self._at + (self._size / 2 - self._left) / self._rate
