"""The events of a session that its handler has yet to see."""

from collections import deque
from collections.abc import Iterator

from wtproxy.core.context import Context
from wtproxy.core.counters import Drop
from wtproxy.core.datagram_queue import OVERHEAD, DatagramQueue
from wtproxy.session import events
from wtproxy.session.stream import Stream
from wtproxy.wire.capsules import MAX_UNKNOWN_SIZE

#: An event, or a stream that has unread bytes or an unreported ending.
Item = events.Event | Stream

#: The bytes of unknown capsules that may wait in one place.
CAPSULE_QUEUE = 2 * MAX_UNKNOWN_SIZE


class EventQueue:
    """Holds everything until the session is accepted, and after that for one batch of input.

    Credit bounds the streams. Datagrams and capsules have no credit, so they are bounded here
    for as long as the session waits (H2 §3.3, H3 §4.6).
    """

    def __init__(self, context: Context) -> None:
        self._counters = context.counters
        self.items: deque[Item] = deque()
        self._early_datagrams: DatagramQueue | None = DatagramQueue(context)
        self._early_capsule_bytes = 0

    def put(self, item: Item) -> None:
        if self._early_datagrams is not None:
            if isinstance(item, events.Datagram):
                self._early_datagrams.push(item.payload)
                return
            if isinstance(item, events.UnknownCapsule):
                size = len(item.body) + OVERHEAD
                if self._early_capsule_bytes + size > CAPSULE_QUEUE:
                    self._counters.dropped_capsules[Drop.QUEUE_FULL] += 1
                    return
                self._early_capsule_bytes += size
        self.items.append(item)

    def open(self, first: events.Event | None) -> None:
        """Stop holding. `first` goes ahead of all that was held."""
        early, self._early_datagrams = self._early_datagrams, None
        if early is not None:
            self.items.extend(map(events.Datagram, early.items))
        if first is not None:
            self.items.appendleft(first)

    def take(self) -> Iterator[events.Event]:
        while self.items and self._early_datagrams is None:
            item = self.items[0]
            if isinstance(item, Stream):
                # It keeps its place until it is empty, so that `clear` can still find it.
                event = item.take_unread()
                if not item.has_unread:
                    self.items.popleft()
                if event is not None:
                    yield event
            else:
                self.items.popleft()
                yield item

    def clear(self) -> None:
        self.open(None)
        while self.items:
            self.drop(self.items.popleft())

    def drop(self, item: Item) -> None:
        """Account for something that the handler will never see."""
        match item:
            case Stream():
                item.drop_unread(Drop.NO_SESSION)
            case events.StreamOpened(stream):
                self._counters.dropped_streams[Drop.NO_SESSION] += 1
                stream.release()
            case events.Datagram():
                self._counters.dropped_datagrams[Drop.NO_SESSION] += 1
            case events.UnknownCapsule():
                self._counters.dropped_capsules[Drop.NO_SESSION] += 1
