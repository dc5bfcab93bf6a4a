"""Frames that move no request on, of which an honest peer sends few."""

from wtproxy.core.token_bucket import FloodDetector
from wtproxy.transports.h2 import frames
from wtproxy.transports.h2.frames import Frame
from wtproxy.transports.h2.multiplexer import Multiplexer
from wtproxy.wire.errors import ConnectionViolation, H2Error

#: A second: PING, SETTINGS, PRIORITY, empty DATA and the like.
_RATE = 500
#: A WINDOW_UPDATE of at least this much follows real data, so an honest peer may send many.
_REAL_UPDATE = 1024


class IdleFrames:
    def __init__(self, streams: Multiplexer) -> None:
        self._streams = streams
        self._flood = FloodDetector(streams.context, _RATE)
        self._crossed = 0

    def check(self, kind: int, flags: int, stream_id: int, payload: bytes, refusing: bool) -> None:
        """`refusing` says that new requests are turned away."""
        if kind == Frame.DATA:
            idle = not flags & frames.END_STREAM and not frames.unpad(flags, payload)
        elif kind in (Frame.WINDOW_UPDATE, Frame.RST_STREAM):
            idle = self._is_stale(kind, stream_id, payload)
        else:
            idle = refusing if kind == Frame.HEADERS else kind != Frame.WTHEADERS
        if idle and self._flood.exceeded():
            raise ConnectionViolation(
                H2Error.ENHANCE_YOUR_CALM, "a flood of frames that do nothing"
            )

    def _is_stale(self, kind: int, stream_id: int, payload: bytes) -> bool:
        """For a closed stream, beyond the few frames that may have crossed each stream's end."""
        if not stream_id or stream_id in self._streams.streams:
            return False
        if kind == Frame.WINDOW_UPDATE and int.from_bytes(payload) >= _REAL_UPDATE:
            return False
        if self._crossed < 4 * self._streams.closed_count:
            self._crossed += 1
            return False
        return True
