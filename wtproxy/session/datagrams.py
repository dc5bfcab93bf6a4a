"""A bounded queue of datagrams."""

from collections import deque

from wtproxy.session.context import Context
from wtproxy.session.tally import Drop

#: What holding any small object costs, so that a flood of empty ones is bounded too.
OVERHEAD = 64


class DatagramQueue:
    """When full it drops the oldest, which an application is least likely to still want."""

    __slots__ = ("_dropped", "_limit", "_size", "items")

    def __init__(self, context: Context) -> None:
        self.items: deque[bytes] = deque()
        self._size = 0
        self._limit = context.limits.datagram_queue
        self._dropped = context.tally.dropped_datagrams

    def push(self, payload: bytes) -> bool:
        """Queue a datagram, and return False if that cost an older one its place."""
        self.items.append(payload)
        self._size += len(payload) + OVERHEAD
        count = len(self.items)
        while self._size > self._limit and len(self.items) > 1:
            self.drop(Drop.QUEUE_FULL)
        return len(self.items) == count

    def pop(self) -> bytes:
        payload = self.items.popleft()
        self._size -= len(payload) + OVERHEAD
        return payload

    def drop(self, reason: Drop) -> None:
        self.pop()
        self._dropped[reason] += 1

    def clear(self) -> None:
        while self.items:
            self.drop(Drop.NO_SESSION)
