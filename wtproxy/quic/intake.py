"""Opens a burst of 1-RTT packets on aioquic's own state, and hands anything unusual to aioquic.

A usual packet comes over the validated path, to an id in use, under the present keys, and has a
higher number than any before it.
"""

from __future__ import annotations

from collections.abc import Iterator
from struct import Struct
from typing import TYPE_CHECKING

from aioquic.quic.connection import NetworkAddress, QuicConnectionError, QuicReceiveContext
from aioquic.quic.packet import decode_packet_number
from aioquic.quic.recovery import MAX_ACK_RANGES, QuicPacketNumberWindow
from aioquic.tls import Epoch
from cryptography.exceptions import InvalidTag

from wtproxy.quic import ids, protection
from wtproxy.quic.frames import FrameReader
from wtproxy.quic.protection import (
    FIXED_BIT,
    KEY_PHASE_BIT,
    NONCE_SIZE,
    NUMBER_SIZE_BITS,
    PROTECTED_BITS,
    SAMPLE_SIZE,
    SPIN_BIT,
)
from wtproxy.quic.reassembly import NoRoom

if TYPE_CHECKING:
    from wtproxy.quic.packets import PacketLayer

#: The first byte, the connection id, and four bytes that begin with the packet number.
_HEADER = Struct(f"!B{ids.SIZE}sI")
_SAMPLE = slice(_HEADER.size, _HEADER.size + SAMPLE_SIZE)
_NUMBER_AT = 1 + ids.SIZE
#: The header's form, its fixed and reserved bits, and the key phase.
_CHECKED_BITS = 0xFF & ~SPIN_BIT & ~NUMBER_SIZE_BITS
#: How long a lone packet's ACK waits for a ride. We promise at most 25 ms.
_ACK_DELAY = 0.02
#: Packet numbers this far behind the largest count as duplicates.
_WINDOW = 1024

_Masked = Iterator[tuple[bytes, tuple[int, int]]]


class ReceivedNumbers(QuicPacketNumberWindow):
    """Which packets have been seen. Bit n stands for the number n below the largest."""

    def __init__(self) -> None:
        self._largest = -1
        self._bits = 0

    def __contains__(self, packet_number: int) -> bool:
        age = self._largest - packet_number
        return age >= _WINDOW or (age >= 0 and bool(self._bits >> age & 1))

    def add(self, packet_number: int) -> None:
        if packet_number > self._largest:
            self.advance(packet_number, packet_number + 1)
        elif packet_number not in self:
            self._bits |= 1 << self._largest - packet_number

    def advance(self, start: int, stop: int) -> None:
        """Add a range that lies above all the others."""
        older = self._bits << min(_WINDOW, stop - 1 - self._largest)
        self._bits = (older | (1 << stop - start) - 1) & (1 << _WINDOW) - 1
        self._largest = stop - 1


class Intake:
    def __init__(self, engine: PacketLayer) -> None:
        self._engine = engine
        self._frames = FrameReader(engine)

    def take(self, packets: list[bytes], path: NetworkAddress, now: float) -> None:
        """Does what aioquic's `receive_datagram` would do with each."""
        engine = self._engine
        engine.shelf.check()
        if not engine.effort.admit(len(packets), now):
            engine.context.tally.limited["flood"] += 1
        elif not engine.is_steady(path) or min(map(len, packets)) < _SAMPLE.stop:
            for packet in packets:
                engine.receive_unusual(packet, path, now)
        else:
            samples = [packet[_SAMPLE] for packet in packets]
            masked = zip(packets, protection.masks(engine.crypto.recv, samples), strict=True)
            while (unusual := self._take_usual(masked, now)) is not None:
                engine.receive_unusual(unusual, path, now)
                if not engine.is_steady(path):
                    for packet, _ in masked:
                        engine.receive_unusual(packet, path, now)

    def _take_usual(self, masked: _Masked, now: float) -> bytes | None:
        """Go on until a packet is unusual, and return that one."""
        engine, frames = self._engine, self._frames
        decrypt, iv = protection.opener(engine.crypto.recv)
        usual_bits = FIXED_BIT | KEY_PHASE_BIT * engine.crypto.recv.key_phase
        unpack, pack, read = _HEADER.unpack_from, _HEADER.pack, frames.read
        effort = engine.effort
        context = frames.context = QuicReceiveContext(
            Epoch.ONE_RTT, engine.host_cid, engine.path, None, now, None
        )
        start = expected = engine.space.largest_received_packet + 1
        eliciting, spin, unusual = 0, 0, None
        # What a packet's first byte and id say is worked out only when they change.
        known_flags, shift, low_bits, body_at = -1, 0, 0, 0
        try:
            for packet, (flags_mask, number_mask) in masked:
                flags, own_id, bits = unpack(packet)
                flags ^= flags_mask & PROTECTED_BITS
                bits ^= number_mask
                if flags != known_flags or own_id != context.host_cid:
                    if flags & _CHECKED_BITS != usual_bits or own_id not in engine.ids_in_use:
                        unusual = packet
                        break
                    known_flags, context.host_cid = flags, own_id
                    size = (flags & NUMBER_SIZE_BITS) + 1
                    shift, low_bits, body_at = 32 - 8 * size, 256**size - 1, _NUMBER_AT + size
                number = expected
                if bits >> shift != expected & low_bits:
                    number = decode_packet_number(bits >> shift, 32 - shift, expected)
                if number < expected or effort.left <= 0:
                    unusual = packet
                    break
                try:
                    eliciting += read(
                        decrypt(
                            (iv ^ number).to_bytes(NONCE_SIZE),
                            packet[body_at:],
                            pack(flags, own_id, bits)[:body_at],
                        )
                    )
                except InvalidTag:
                    unusual = packet
                    break
                except NoRoom:
                    continue
                if engine._close_event:
                    return None
                if number != expected:
                    self._record(start, expected, now)
                    start = number
                    eliciting *= 2  # a gap is reported at once (RFC 9000 §13.2.1)
                expected, spin = number + 1, flags & SPIN_BIT
            frames.flush()
        except QuicConnectionError as error:
            engine.close(error.error_code, error.frame_type, error.reason_phrase)
            return None
        if start < expected:
            self._record(start, expected, now)
            self._on_received(eliciting, bool(spin), now)
        return unusual

    def _record(self, start: int, stop: int, now: float) -> None:
        if start < stop:
            space = self._engine.space
            space.largest_received_packet, space.largest_received_time = stop - 1, now
            space.expected_packet_number = stop
            self._engine.received_numbers.advance(start, stop)
            space.ack_queue.add(start, stop)
            if len(space.ack_queue) > MAX_ACK_RANGES:
                space.ack_queue.shift()

    def _on_received(self, eliciting: int, spin: bool, now: float) -> None:
        engine, space = self._engine, self._engine.space
        if eliciting:  # one ACK for the whole burst, if it holds a second packet (§13.2.2)
            alone = eliciting == 1 and space.ack_at is None
            space.ack_at = now + _ACK_DELAY if alone else now
        engine._spin_bit = spin != engine._is_client
        engine._spin_highest_pn = space.largest_received_packet
        engine._close_at = now + engine.idle_timeout
        engine._ack_eliciting_sent_since_receipt = False
