"""Bounds the work that a peer can ask for by packing many frames into few packets."""

from collections.abc import Callable
from typing import Any, ClassVar

from aioquic.quic.connection import QuicConnection
from aioquic.tls import Epoch

#: Frames that each packet may hold for nothing.
_PER_PACKET = 8
#: Frames a second beyond those, and how many may come at once.
_RATE, _AT_ONCE = 10_000, 40_000

_Handler = Callable[..., None]


class Effort:
    """A bucket of frames. Whoever handles one takes it from `left`."""

    __slots__ = ("_at", "left")

    def __init__(self, now: float) -> None:
        self.left: float = _AT_ONCE
        self._at = now

    def admit(self, packets: int, now: float) -> bool:
        """Whether to read them. To an honest sender, packets that are not look like congestion."""
        self.left = min(_AT_ONCE, self.left + (now - self._at) * _RATE)
        self._at = now
        if self.left <= 0:
            return False
        self.left += packets * _PER_PACKET
        return True


class FrameHandlers:
    """Takes the place of aioquic's table, which costs each connection 12 KB, and counts frames."""

    __slots__ = ("_connection", "_effort")
    _names: ClassVar[dict[int, tuple[str, frozenset[Epoch]]]] = {}

    def __init__(self, connection: QuicConnection, effort: Effort) -> None:
        self._connection = connection
        self._effort = effort
        owner: Any = connection
        if not self._names:
            for kind, (handler, epochs) in owner._QuicConnection__frame_handlers.items():
                self._names[kind] = handler.__name__, epochs
        owner._QuicConnection__frame_handlers = self

    def __getitem__(self, frame_type: int) -> tuple[_Handler, frozenset[Epoch]]:
        self._effort.left -= 1
        name, epochs = self._names[frame_type]
        return getattr(self._connection, name), epochs
