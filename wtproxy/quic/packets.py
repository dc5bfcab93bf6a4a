"""aioquic's connection, with 1-RTT packets sent and received in bursts."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import (
    NetworkAddress,
    QuicConnectionState,
    QuicNetworkPath,
    QuicReceiveContext,
)
from aioquic.quic.packet import QuicFrameType
from aioquic.quic.packet_builder import QuicDeliveryState
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.tls import Epoch

from wtproxy.quic.burst import Burst
from wtproxy.quic.effort import Effort, FrameHandlers
from wtproxy.quic.handshake import Arrival, Handshake
from wtproxy.quic.intake import Intake, ReceivedNumbers
from wtproxy.quic.mtu import SAFE_SIZE
from wtproxy.quic.protection import Keys
from wtproxy.quic.reassembly import NoRoom, Receiver, Shelf
from wtproxy.quic.recovery import Recovery
from wtproxy.quic.sent import Probe
from wtproxy.session.context import Context

if TYPE_CHECKING:
    from wtproxy.quic.outbox import Outbox

#: Well below AES-GCM's limit of 2**23 packets under one key (RFC 9001 §6.6).
KEY_LIFETIME = 2**22
#: The bytes of an ACK frame whose ranges cost as much as one more frame.
_ACK_BYTES_PER_FRAME = 16
#: Less than this of the amplification limit is not worth a packet.
_SMALLEST_PACKET = 128
#: Two bytes name a packet only within 2**15 of the last that arrived (RFC 9000 §17.1).
_MOST_AHEAD = 2**14


class PacketLayer(Handshake):
    """The handshake, path validation, connection ids and the close stay with aioquic."""

    def __init__(
        self, context: Context, configuration: QuicConfiguration, arrival: Arrival | None
    ) -> None:
        super().__init__(configuration, arrival)
        self.context = context
        self._loss = self.recovery = Recovery(configuration, self._send_probe, self._quic_logger)
        self.effort = Effort(context.scheduler.now())
        FrameHandlers(self, self.effort)
        self.shelf = Shelf(context)
        self.intake = Intake(self)
        self._key_born = 0
        #: The path that `recovery` has measured.
        self._measured_path: QuicNetworkPath | None = None
        #: Whether a burst was ever more than a packet. Until then a probe would gain nothing.
        self._is_busy = False
        self._ping_due = False

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        self.crypto = self._cryptos[Epoch.ONE_RTT] = Keys(self._cryptos[Epoch.ONE_RTT])
        self.space = self._spaces[Epoch.ONE_RTT]
        self.space.received_packets = self.received_numbers = ReceivedNumbers()
        for stream in self._crypto_streams.values():
            stream.receiver = Receiver(self.shelf, None)

    def _confirm_handshake(self) -> None:
        super()._confirm_handshake()
        self._discard_epoch(Epoch.INITIAL)
        self._loss.spaces = [self.space]
        # TLS has nothing more to say, and its buffers are nearly half of an idle connection.
        self._crypto_buffers = dict.fromkeys(self._crypto_buffers, Buffer())

    @property
    def has_decrypted(self) -> bool:
        """Whether anything that was received was a real packet."""
        return self._state is not QuicConnectionState.FIRSTFLIGHT

    @property
    def is_confirmed(self) -> bool:
        return self._handshake_confirmed

    @property
    def idle_timeout(self) -> float:
        return self._idle_timeout()

    @property
    def path(self) -> QuicNetworkPath:
        return self._network_paths[0]

    def on_timer(self, now: float) -> None:
        self.get_timer()  # which brings the loss timer up to date
        self.handle_timer(now)

    # Receiving.

    def is_steady(self, address: NetworkAddress) -> bool:
        """Whether packets from there may bypass aioquic."""
        return (
            self._handshake_confirmed
            and self._quic_logger is None
            and not self.is_closing()
            and (path := self._network_paths[0]).is_validated
            and path.addr == address
        )

    @property
    def ids_in_use(self) -> list[bytes]:
        """A server answers a change of id with one of its own, which is aioquic's business."""
        return [each.cid for each in self._host_cids] if self._is_client else [self.host_cid]

    def receive_unusual(self, packet: bytes, address: NetworkAddress, now: float) -> None:
        if self.effort.left > 0 and not self.is_closing():
            self.end_if_reset(packet, now)
            with suppress(NoRoom):
                self.receive_datagram(packet, address, now)

    def _handle_padding_frame(
        self, context: QuicReceiveContext, frame_type: int, buf: Buffer
    ) -> None:
        if self._quic_logger:
            super()._handle_padding_frame(context, frame_type, buf)
        else:  # aioquic would loop over the bytes, and a handshake has thousands
            buf.seek(buf.capacity - len(buf.data_slice(buf.tell(), buf.capacity).lstrip(b"\0")))

    def _handle_ack_frame(self, context: QuicReceiveContext, frame_type: int, buf: Buffer) -> None:
        start = buf.tell()
        super()._handle_ack_frame(context, frame_type, buf)
        self.effort.left -= 2 + (buf.tell() - start) // _ACK_BYTES_PER_FRAME

    def _on_ack_delivery(
        self, delivery: QuicDeliveryState, space: QuicPacketSpace, highest_acked: int
    ) -> None:
        # The packet that says so may yet be refused, and an ACK that is due needs a range.
        if highest_acked:
            super()._on_ack_delivery(delivery, space, highest_acked - 1)

    # Sending.

    def keep_alive(self) -> None:
        """While anything is in flight, loss recovery keeps asking for a sign of life."""
        self._ping_due = self._handshake_confirmed and not self.space.ack_eliciting_in_flight

    def _packets(self, outbox: Outbox, now: float) -> list[tuple[bytes, NetworkAddress]]:
        """aioquic's own frames go first, then the outbox's."""
        if self._packet_number - self._key_born > KEY_LIFETIME:
            self._key_born = self._packet_number
            self.request_key_update()
        self._pacing_at = None
        packets = self.datagrams_to_send(now) if self._aioquic_has_work() else []
        if self.is_closing() or not self.has_decrypted or not self.crypto.send.is_valid():
            return packets
        ack_at = self.space.ack_at
        if self._ping_due or outbox.has_work or (ack_at is not None and ack_at <= now):
            burst = self._build(outbox, now)
            packets += self._flush_builder(burst, self.path, self._peer_cid.cid, now)
        return packets

    def _aioquic_has_work(self) -> bool:
        """Whether `_write_application` might write more than an ACK."""
        if not self._handshake_confirmed or self._close_pending:
            return True
        for path in self._network_paths:
            if path.remote_challenges or not path.is_validated:
                return True
        for own in self._host_cids:
            if not own.was_sent:
                return True
        return bool(
            self._probe_pending
            or self._handshake_done_pending
            or self._retire_connection_ids
            or not self._crypto_streams[Epoch.ONE_RTT].sender.buffer_is_empty
        )

    def _build(self, outbox: Outbox, now: float) -> Burst:
        path, mtu, pacer = self.path, self.recovery.mtu, self.recovery.pacer
        before, self._measured_path = self._measured_path, path
        if before and before is not path:
            self.recovery.on_new_path(now, is_same_host=before.addr[0][0] == path.addr[0][0])
        room, size = min(self.recovery.room, pacer.allowance(now)), mtu.size
        ahead = self._packet_number - self.space.largest_acked_packet
        if ahead > _MOST_AHEAD and self.space.ack_eliciting_in_flight:
            room = 0
        if not path.is_validated:  # RFC 9000 §8
            room = min(room, 3 * path.bytes_received - path.bytes_sent)
            size = max(_SMALLEST_PACKET, min(size, room))
        burst = Burst(self.crypto, self._peer_cid.cid, self._spin_bit, self._packet_number, room)
        if self._is_busy and path.is_validated:
            self._write_mtu_probe(burst, now)
        outbox.fill(burst, size, now)
        self._is_busy |= room - burst.room > SAFE_SIZE
        if path.is_validated:
            self._write_ack_or_ping(burst, now)
        self._ping_due = False
        pacer.spend(room - burst.room)
        if outbox.has_work:
            self._pacing_at = pacer.resume_at
        return burst

    def _write_ack_or_ping(self, burst: Burst, now: float) -> None:
        ack_at = self.space.ack_at
        if self._ping_due or (ack_at is not None and ack_at <= now):
            burst.start(SAFE_SIZE)
            if self._ping_due:
                burst.start_frame(QuicFrameType.PING)
            if ack_at is not None:
                self._write_ack_frame(burst, self.space, now)
            burst.end()

    def _write_mtu_probe(self, burst: Burst, now: float) -> None:
        mtu = self.recovery.mtu
        size = mtu.due_probe(now, self.peer_max_udp_payload)
        if size and size <= burst.room and self._handshake_confirmed:
            mtu.on_probe_sent()
            burst.start(size, Probe)
            burst.start_frame(QuicFrameType.PING, 1, self._on_probe_delivery, (size, self.path))
            burst.end(padded=True)

    def _on_probe_delivery(
        self, delivery: QuicDeliveryState, size: int, path: QuicNetworkPath
    ) -> None:
        if path is self._measured_path:
            mtu, now = self.recovery.mtu, self.context.scheduler.now()
            if delivery is QuicDeliveryState.ACKED:
                mtu.on_probe_acked(size, now)
            else:
                mtu.on_probe_lost(now)
