"""Reads the frames that make up nearly all traffic, and leaves the others to aioquic.

STREAM frames that continue each other are joined, so that aioquic checks and delivers one large
frame for a whole burst.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from aioquic.buffer import UINT_VAR_MAX, Buffer, BufferReadError, encode_uint_var
from aioquic.quic.connection import QuicReceiveContext
from aioquic.quic.events import DatagramFrameReceived
from aioquic.quic.stream import StreamFinishedError

if TYPE_CHECKING:
    from wtproxy.quic.packets import PacketLayer

_ACKS = 0x02, 0x03
_DATAGRAM, _DATAGRAM_WITH_LENGTH = 0x30, 0x31
_STREAM, _HAS_OFFSET, _HAS_LENGTH, _FIN = 0x08, 0x04, 0x02, 0x01
_STREAM_FLAGS = _HAS_OFFSET | _HAS_LENGTH | _FIN
#: A shorter frame may be a request or a capsule, whose place among other streams' bytes matters.
_BULK = 512
#: No window reaches this far, and aioquic has its own error for the very end.
_FAR = UINT_VAR_MAX // 2


class _Joined:
    __slots__ = ("end", "parts")

    def __init__(self, stream_id: int, offset: int) -> None:
        self.end = offset
        self.parts = [encode_uint_var(stream_id), encode_uint_var(offset)]


class FrameReader:
    """Both methods may raise `QuicConnectionError`."""

    context: QuicReceiveContext

    def __init__(self, engine: PacketLayer) -> None:
        self._engine = engine
        self._effort = engine.effort
        self._joined: dict[int, _Joined] = {}
        # A packet that holds only the next bytes of the last stream needs no parsing. Its header,
        # read as one number, is a base plus the offset, for as long as that fits the same varint.
        self._last: _Joined | None = None
        self._header_size = self._header_base = self._offset_limit = 0

    def read(self, payload: bytes) -> bool:
        """Return whether the packet asks for an acknowledgement. Call `flush` after the last."""
        if (joined := self._last) and (count := len(payload) - self._header_size) >= _BULK:
            header = int.from_bytes(payload[: self._header_size])
            if header - self._header_base == joined.end < self._offset_limit:
                joined.parts.append(payload[self._header_size :])
                joined.end += count
                return True
        buffer, size = Buffer(data=payload), len(payload)
        eliciting, at = False, 0
        try:
            while True:
                kind = buffer.pull_uint_var()
                if kind & ~_STREAM_FLAGS == _STREAM:
                    if not self._join(kind, buffer, payload):
                        break
                    eliciting = True
                elif kind in _ACKS:
                    self._engine._handle_ack_frame(self.context, kind, buffer)
                elif kind in (_DATAGRAM, _DATAGRAM_WITH_LENGTH):
                    length = size - buffer.tell() if kind == _DATAGRAM else buffer.pull_uint_var()
                    data = buffer.pull_bytes(length)
                    if self._joined:
                        self.flush()
                    self._engine._events.append(DatagramFrameReceived(data))
                    self._effort.left -= 1
                    eliciting = True
                else:
                    break
                if (at := buffer.tell()) == size:
                    return eliciting
        except BufferReadError:
            pass  # aioquic will find the same, and knows the error for it
        if at and payload.count(0, at) == size - at:  # PADDING
            return eliciting
        self.flush()
        return self._engine._payload_received(self.context, payload[at:])[0] or eliciting

    def _join(self, kind: int, buffer: Buffer, payload: bytes) -> bool:
        """Hold a STREAM frame back, or return False if aioquic is to have it now."""
        is_first = buffer.tell() == 1
        stream_id, offset_at = buffer.pull_uint_var(), buffer.tell()
        offset, data_at = buffer.pull_uint_var() if kind & _HAS_OFFSET else 0, buffer.tell()
        length = buffer.pull_uint_var() if kind & _HAS_LENGTH else len(payload) - data_at
        # On a full shelf a frame may be refused, which is possible only before its packet counts.
        if kind & _FIN or length < _BULK or offset > _FAR or self._engine.shelf.is_full:
            return False
        data = buffer.pull_bytes(length)
        joined = self._joined.get(stream_id)
        if joined is None or joined.end != offset:
            if joined:
                self.flush()
            joined = self._joined[stream_id] = _Joined(stream_id, offset)
        joined.parts.append(data)
        joined.end += length
        if is_first and kind == _STREAM | _HAS_OFFSET:
            self._last, self._header_size = joined, data_at
            self._header_base = int.from_bytes(payload[:data_at]) - offset
            self._offset_limit = 256 ** (data_at - offset_at) // 4
        return True

    def flush(self) -> None:
        if self._joined:
            streams, self._joined, self._last = self._joined, {}, None
            for joined in streams.values():
                frame = Buffer(data=b"".join(joined.parts))
                with suppress(StreamFinishedError):
                    self._engine._handle_stream_frame(self.context, _STREAM | _HAS_OFFSET, frame)
