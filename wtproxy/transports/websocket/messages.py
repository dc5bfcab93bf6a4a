"""Capsules as WebSocket messages: a type and a body, with no length."""

from collections.abc import Callable, Iterator

from wtproxy.wire import capsules, varint
from wtproxy.wire.errors import Code, Violation


class MessageReader:
    """Turns the fragments of messages into what `RecordReader` makes of a byte stream.

    `collect` is asked once for each message, as soon as its answer cannot depend on what follows.
    """

    def __init__(self, collect: Callable[[int, int], bool]) -> None:
        self._collect = collect
        self._kind: int | None = None
        self._held = bytearray()
        self._passing = False

    def feed(self, data: bytes, last: bool) -> Iterator[tuple[int, bytes, bool]]:
        """Yield (type, body or piece, whether the capsule ends with it)."""
        if not self._passing:
            self._held += data
            if self._kind is None and not self._read_type(last):
                return
        kind = self._kind
        assert kind is not None
        if not self._passing:
            too_long = len(self._held) > capsules.MAX_UNKNOWN_SIZE
            if not (last or too_long or kind in capsules.STREAM_DATA):
                return
            self._collect(kind, len(self._held))
            data, self._held, self._passing = bytes(self._held), bytearray(), True
        if last:
            self._kind, self._passing = None, False
        if data or last:
            yield kind, data, last

    def _read_type(self, last: bool) -> bool:
        if found := varint.decode(self._held):
            self._kind = found[0]
            del self._held[: found[1]]
        elif last:
            raise Violation(Code.MALFORMED, "a WebSocket message without a capsule type")
        return found is not None
