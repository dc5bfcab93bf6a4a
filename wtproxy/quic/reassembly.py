"""Stream bytes that arrived ahead of a gap.

aioquic fills a gap with zeros, so that one small packet makes it hold a whole window. Here only
what was received is held, and it counts against `limits.buffered`.
"""

from bisect import bisect_right

from aioquic.quic.events import StreamDataReceived, StreamReset
from aioquic.quic.packet import QuicStreamFrame
from aioquic.quic.stream import FinalSizeError, QuicStreamReceiver, TooManyRangesError

from wtproxy.session.context import Context

#: A stream may have this many gaps, and one more for so many bytes held (RFC 9000 §21.7).
_GAPS, _BYTES_PER_GAP = 256, 512
#: CRYPTO bytes that always have room, because some clients shuffle those of their first packets.
_HELLO = 16384


class NoRoom(Exception):
    """The packet is to go unacknowledged, so that its sender tries again later."""


class Shelf:
    """Counts what one connection holds that no session counts: bytes behind gaps or unclaimed."""

    __slots__ = ("_context", "_held", "_is_open", "is_full")

    def __init__(self, context: Context) -> None:
        self._context = context
        self._held = 0
        self._is_open = True
        self.is_full = False

    def check(self) -> None:
        """Decide for a whole burst. Gaps alone never fill a process so far that it sheds load."""
        self.is_full = self._context.tally.buffered >= self._context.limits.buffered // 2

    def require_room(self) -> None:
        if self.is_full:
            self._context.tally.limited["buffered"] += 1
            raise NoRoom

    def count(self, change: int) -> None:
        if self._is_open:
            self._held += change
            self._context.tally.buffered += change

    def close(self) -> None:
        self.count(-self._held)
        self._is_open = False


class Receiver(QuicStreamReceiver):
    """Shows aioquic only the bytes that are next in order."""

    def __init__(self, shelf: Shelf, stream_id: int | None, readable: bool = True) -> None:
        super().__init__(stream_id=stream_id, readable=readable)
        self._shelf = shelf
        #: In order, and none overlaps another.
        self._offsets: list[int] = []
        self._pieces: list[bytearray] = []
        self._held = 0

    def handle_frame(self, frame: QuicStreamFrame) -> StreamDataReceived | None:
        start = self._buffer_start
        if self.is_finished or (frame.offset <= start and not self._pieces):
            # The FIN may have overtaken these bytes.
            frame.fin |= frame.offset + len(frame.data) == self._final_size
            return super().handle_frame(frame)
        is_hello = self._stream_id is None and frame.offset + len(frame.data) <= _HELLO
        if frame.offset > start and not is_hello:
            self._shelf.require_room()
        self._check_end(frame.offset + len(frame.data), frame.fin)
        self._hold(frame.offset, frame.data)
        if len(self._pieces) > _GAPS + self._held // _BYTES_PER_GAP:
            raise TooManyRangesError("Too many gaps in received data")
        if not (data := self._take()):
            return None
        fin = start + len(data) == self._final_size
        return super().handle_frame(QuicStreamFrame(data=data, fin=fin, offset=start))

    def get_pending_reset_event(self) -> StreamReset | None:
        if self._reliable_size is None:
            return None
        if event := super().get_pending_reset_event():
            self._offsets, self._pieces = [], []
            self._count(-self._held)
        return event

    def _check_end(self, end: int, fin: bool) -> None:
        """RFC 9000 §4.5."""
        self.highest_offset = max(self.highest_offset, end)
        if fin and self._final_size is None:
            self._final_size = end
        if self._final_size is not None and self.highest_offset > self._final_size:
            raise FinalSizeError("Data received beyond final size")
        if fin and end != self._final_size:
            raise FinalSizeError("Cannot change final size")

    def _hold(self, offset: int, data: bytes) -> None:
        """Fill whatever gaps `data` covers."""
        offsets, pieces = self._offsets, self._pieces
        at, end = max(offset, self._buffer_start), offset + len(data)
        while at < end:
            index = bisect_right(offsets, at)
            before = offsets[index - 1] + len(pieces[index - 1]) if index else -1
            if before > at:
                at = before
                continue
            stop = min(end, offsets[index]) if index < len(offsets) else end
            if before == at:
                pieces[index - 1] += data[at - offset : stop - offset]
            else:
                offsets.insert(index, at)
                pieces.insert(index, bytearray(data[at - offset : stop - offset]))
            self._count(stop - at)
            at = stop

    def _take(self) -> bytes:
        end, count = self._buffer_start, 0
        while count < len(self._offsets) and self._offsets[count] == end:
            end += len(self._pieces[count])
            count += 1
        data = b"".join(self._pieces[:count])
        del self._offsets[:count], self._pieces[:count]
        self._count(-len(data))
        return data

    def _count(self, change: int) -> None:
        self._held += change
        self._shelf.count(change)
